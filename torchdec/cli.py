"""The commands: torchdec-train, torchdec-predict, torchdec-plot and torchdec-topology."""

from __future__ import annotations

import argparse
import contextlib
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hydra
from hydra.conf import HydraConf
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchdec import __version__
from torchdec.network.internal import note_lasting_failure, refuse_peers
from torchdec.prediction.internal import predict_file
from torchdec.training import internal as training
from torchdec.training.internal import CONF, Config, checked, processes, reported

__all__: list[str] = []

_VERSION = f"torchdec {__version__}"

ConfigStore.instance().store(name="torchdec_schema", node=Config)


def train() -> None:
    """Run what the command line describes: one run, a multirun or an experiment."""
    if "--version" in sys.argv[1:]:
        print(_VERSION)
        return
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and errors are shown here
    _allow_own_modules()
    default: list[Path] = []
    failed: list[bool] = []

    def job(composed: DictConfig) -> None:
        with reported():  # here too, as a multirun would otherwise go on after an error
            context = HydraConfig.get()
            config = checked(composed, context.runtime.choices, context.overrides.task)
            if context.mode == RunMode.MULTIRUN or config.comparison is not None:
                refuse_peers("agents with peers (TORCHDEC_PEERS) take one run, not a multirun or an experiment")
            if config.out is None and not default:
                default.append(training.default_path(processes(config)))
            out = default[0] if config.out is None else Path(config.out).expanduser()
            path = out / _job_name(context) if context.mode == RunMode.MULTIRUN else out
            with training.resumable(out):
                if config.comparison is None:
                    failed.append(not _train_one(config, path))
                else:
                    failed.append(not training.compare(config, path, list(context.overrides.task), compose))

    # Hydra insists on writing a file about a multirun, and would do so from every rank.
    with reported(), tempfile.TemporaryDirectory() as scratch, _lenient_argparse():
        OmegaConf.register_new_resolver("torchdec.scratch", lambda: scratch, replace=True)
        typed, sys.argv = sys.argv, [sys.argv[0], *training.as_meant(sys.argv[1:])]
        try:
            hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(job)()
        finally:
            sys.argv = typed
            for path in default:  # empty only if the run was refused
                with contextlib.suppress(OSError):
                    path.rmdir()
    if any(failed):
        sys.exit(1)


def _train_one(config: Config, path: Path) -> bool:
    """Returns False if the run diverged."""
    result = training.run(config, path)
    if result["status"] != "diverged":
        return True
    note_lasting_failure()
    if training.session_of(config).cohort.rank == 0:
        training.say_once(
            f"error: the run diverged at step {result['steps']} with lr={result['lr']:g}; lower "
            "algorithm.lr or raise algorithm.rounds, leave them at auto, or set data.standardize=true"
        )
    return False


def predict() -> None:
    """Write a finished run's predictions for the rows of a file."""
    parser = _parser("Predict with a finished run. Columns are matched by name, and the label may be absent.")
    parser.add_argument("run", type=Path, help="the run's folder")
    parser.add_argument("file", type=Path, help="the rows, in any format that training reads")
    parser.add_argument("--out", type=_path, default=Path("predictions.csv"), help="default: predictions.csv")
    parser.add_argument("--sheet", help="of a workbook; by default the one named as in training, or else the first")
    parser.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark, where the file leaves a doubt")
    given = parser.parse_args()
    _allow_own_modules()
    with reported():
        for line in predict_file(given.run, given.file, given.out, sheet=given.sheet, decimal=given.decimal):
            print(line)


def plot() -> None:
    """Draw the curves of some run folders."""
    parser = _parser("Compare runs in one figure. Runs that differ only in their seed give one curve in a band.")
    parser.add_argument("folders", nargs="+", type=_path, help="run folders, or folders with runs below them")
    parser.add_argument("--out", type=_path, default=Path("figure.png"), help="PNG, PDF or SVG (figure.png)")
    parser.add_argument("--metric", choices=training.CURVES, help="default: suboptimality, or else objective")
    parser.add_argument("--axes", nargs="+", choices=training.X_AXES, help="default: steps, gradients and rounds")
    parser.add_argument("--tau", type=float, default=training.TAU, help="a round's cost in gradient evaluations (250)")
    given = parser.parse_args()
    with reported():
        curves = training.find_curves(given.folders)
        training.plot({"": curves}, [given.out], metric=given.metric, axes=given.axes, tau=given.tau)
        print(f"drew {given.out}")


def describe() -> None:
    """Print a topology's degrees, gap and rounds to consensus, and draw it."""
    parser = _parser("Describe a topology before a run.")
    parser.add_argument("settings", nargs="*", help="as for training, such as topology=torus agents=64")
    parser.add_argument("--out", type=_path, default=Path("topology.png"), help="default: topology.png")
    parser.add_argument("--config-dir", type=Path, help="a folder with your own config groups")
    given = parser.parse_intermixed_args()
    _allow_own_modules()
    with reported():
        own = [f"hydra.searchpath=['file://{given.config_dir.resolve()}']"] if given.config_dir else []
        topology = training.topology_of(compose([*training.as_meant(given.settings), *own]))
        for name, value in training.description(topology).items():
            print(f"{name:<28}{value}")
        with training.writing(given.out):
            training.picture(topology).save(given.out, None if given.out.suffix in (".jpg", ".pdf") else "PNG")
        print(f"drew {given.out}")


def compose(overrides: list[str]) -> Config:
    """The settings for these overrides, within the running Hydra or without one."""
    with contextlib.ExitStack() as stack:
        if not GlobalHydra.instance().is_initialized():
            stack.enter_context(hydra.initialize_config_dir(str(CONF), version_base="1.3"))
        composed = hydra.compose("config", overrides, return_hydra_config=True)
    return checked(composed, composed.hydra.runtime.choices, overrides)


def _parser(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--version", action="version", version=_VERSION)
    return parser


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _job_name(context: HydraConf) -> str:
    """A multirun job's folder: its number, and the settings that were swept."""
    launch: Any = OmegaConf.load(Path(context.sweep.dir) / "multirun.yaml")  # Hydra's record of what was typed
    typed = OverridesParser.create().parse_overrides(list(launch.hydra.overrides.task))
    fixed = {"out", *(override.get_key_element() for override in typed if not override.is_sweep_override())}
    swept = [override for override in context.overrides.task if override.partition("=")[0] not in fixed]
    return re.sub(r"[^\w.,=+-]+", "_", "_".join([str(context.job.num), *swept]))[:200]


@contextlib.contextmanager
def _lenient_argparse() -> Iterator[None]:
    """From Python 3.14 on, argparse refuses a help text that is no string, and Hydra 1.3 has one."""
    parser: Any = argparse.ArgumentParser
    own = vars(parser).get("_check_help")
    setattr(parser, "_check_help", lambda *_: None)  # noqa: B010
    try:
        yield
    finally:
        setattr(parser, "_check_help", own) if own else delattr(parser, "_check_help")


def _allow_own_modules() -> None:
    """Let a `_target_` name a module in the working folder, as it can under `python -m`."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
