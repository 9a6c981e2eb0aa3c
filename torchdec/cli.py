"""The commands: torchdec-train, torchdec-predict, torchdec-plot and torchdec-topology.

Importing torch takes seconds, so the settings are read and checked before that.
"""

from __future__ import annotations

import argparse
import contextlib
import gc
import os
import re
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.conf import HydraConf
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchdec import __version__
from torchdec._utils.launcher_notes import note_lasting_failure
from torchdec.training.command_line import CONF, Config, as_meant, checked, input_files, reported, say_once, target

__all__: list[str] = []

_VERSION = f"torchdec {__version__}"
_HYDRAS_MODE = "hydra._internal.hydra.Hydra.get_mode"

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
            config = checked(composed, context.runtime.choices, list(context.overrides.task))
            failed.append(not _run_job(config, context, default))

    # From Python 3.14 on, argparse refuses a help text that is no string, and Hydra 1.3 has one.
    lenient = mock.patch.object(argparse.ArgumentParser, "_check_help", create=True)
    # Hydra composes twice, first only to see whether a config asks for a multirun. None of torchdec's does.
    may_ask = any(re.match(r"-c[pnd]|--config-|.*hydra\.", word) for word in sys.argv[1:])
    once = contextlib.nullcontext() if may_ask else mock.patch(_HYDRAS_MODE, return_value=None, create=True)
    # Hydra insists on writing a file about a multirun, and would do so from every rank.
    with reported(), lenient, once, tempfile.TemporaryDirectory() as scratch:
        OmegaConf.register_new_resolver("torchdec.scratch", lambda: scratch, replace=True)
        try:
            with mock.patch.object(sys, "argv", [sys.argv[0], *as_meant(sys.argv[1:])]):
                hydra.main(str(CONF), "config", version_base="1.3")(job)()
        finally:
            for path in default:  # empty only if the run was refused
                with contextlib.suppress(OSError):
                    path.rmdir()
    if any(failed):
        sys.exit(1)


def _run_job(config: Config, context: HydraConf, default: list[Path]) -> bool:
    """Returns False if it has failed. `default` gets the folder of the jobs that have no `out`."""
    from torchdec.network.internal import refuse_peers
    from torchdec.training import internal as training

    if config.preview:
        print(*training.preview(config), sep="\n")
        return True
    if context.mode == RunMode.MULTIRUN or config.comparison is not None:
        refuse_peers("with peers (TORCHDEC_PEERS) or sites, start one run, not a multirun or an experiment")
    if config.out is None and not default:
        default.append(training.default_path(training.processes(config)))
    out = default[0] if config.out is None else Path(config.out).expanduser()
    path = out / _job_name(context) if context.mode == RunMode.MULTIRUN else out
    with _modules_frozen(), training.resumable(out):
        if config.comparison is not None:
            return training.compare(config, path, list(context.overrides.task), compose)
        fault = _fault_of(training.run(config, path))
    if fault:
        note_lasting_failure()
        if training.session_of(config).cohort.rank == 0:
            say_once(f"error: {fault}")
    return not fault


@contextlib.contextmanager
def _modules_frozen() -> Iterator[None]:
    """Keep the garbage collector from walking through torch's modules, which takes as long as a small fit."""
    is_frozen = gc.get_freeze_count() > 0
    if not is_frozen:
        gc.freeze()
    try:
        yield
    finally:
        if not is_frozen:
            gc.unfreeze()


def _fault_of(result: Mapping[str, Any]) -> str | None:
    if result["status"] == "diverged":
        return (
            f"the run diverged at step {result['steps']} with lr={result['lr']:g}; lower "
            "algorithm.lr or raise algorithm.rounds, leave them at auto, or set data.standardize=true"
        )
    if result["status"] == "incomplete":
        return f"the study is incomplete: {result['reason']}"
    return None


@reported()
def predict() -> None:
    """Predict with a finished run. Columns are matched by name, and the label may be absent."""
    parser = _parser(predict.__doc__, out="predictions.csv")
    parser.add_argument("run", type=Path, help="the run's folder")
    parser.add_argument("file", type=Path, help="the rows, in any format that training reads")
    parser.add_argument("--sheet", help="of a workbook; default: as in training, or else the first")
    parser.add_argument("--decimal", choices=("point", "comma"), help="the mark, if it is in doubt")
    keeping = "a column to copy to the predictions, such as an id; may be given several times"
    parser.add_argument("--keep", action="append", default=[], metavar="COLUMN", help=keeping)
    parser.add_argument("--model", metavar="MODULE.NAME", help="the function that builds the model, if it is your own")
    args = parser.parse_args()
    from torchdec.prediction.internal import predict_file

    _allow_own_modules()
    model = None if args.model is None else target("model", {"_target_": args.model})
    for line in predict_file(args.run, args.file, args.out, args.keep, args.sheet, args.decimal, model):
        print(line)


@reported()
def plot() -> None:
    """Compare runs in a PNG, PDF or SVG. Runs that differ only in their seed share a curve."""
    from torchdec.training import internal as training

    parser = _parser(plot.__doc__, out="figure.png")
    parser.add_argument("folders", nargs="+", type=_path, help="run folders, or folders above them")
    parser.add_argument("--metric", choices=training.CURVES, help="default: suboptimality, or else objective")
    parser.add_argument("--axes", nargs="+", choices=training.X_AXES, help="default: steps, gradients and rounds")
    parser.add_argument("--tau", type=float, default=training.TAU, help="a round's cost in gradient evaluations (250)")
    args = parser.parse_args()
    training.check_figure(args.out)
    curves = training.find_curves(args.folders)
    training.plot({"": curves}, [args.out], metric=args.metric, axes=args.axes, tau=args.tau)
    print(f"drew {args.out}")


@reported()
def describe() -> None:
    """Print a topology's degrees, spectral gap and rounds to consensus, and draw it."""
    parser = _parser(describe.__doc__, out="topology.png")
    parser.add_argument("settings", nargs="*", help="as for training: topology=torus agents=64")
    parser.add_argument("--config-dir", type=Path, help="a folder with your own config groups")
    args = parser.parse_intermixed_args()
    _allow_own_modules()
    own = [f"hydra.searchpath=['file://{args.config_dir.resolve()}']"] if args.config_dir else []
    config = compose([*as_meant(args.settings), *own])
    from torchdec.training import internal as training

    training.check_figure(args.out, input_files(config))
    topology = training.topology_of(config)
    for name, value in training.description(topology).items():
        print(f"{name:<28}{value}")
    training.save_figure(training.figure_of(topology), args.out)
    print(f"drew {args.out}")


def compose(overrides: list[str]) -> Config:
    """The settings for these overrides, within the running Hydra or without one."""
    with contextlib.ExitStack() as stack:
        if not GlobalHydra.instance().is_initialized():
            stack.enter_context(hydra.initialize_config_dir(str(CONF), version_base="1.3"))
        composed = hydra.compose("config", overrides, return_hydra_config=True)
    return checked(composed, composed.hydra.runtime.choices, overrides)


def _parser(description: str | None, out: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--version", action="version", version=_VERSION)
    parser.add_argument("--out", type=_path, default=out, help=f"default: {out}")
    return parser


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _job_name(context: HydraConf) -> str:
    """A multirun job's folder: its number, and the settings that were swept."""
    launch = OmegaConf.load(Path(context.sweep.dir) / "multirun.yaml")  # Hydra's record of it
    typed = OverridesParser.create().parse_overrides(list(launch.hydra.overrides.task))
    fixed = {"out", *(each.get_key_element() for each in typed if not each.is_sweep_override())}
    swept = [each for each in context.overrides.task if each.partition("=")[0] not in fixed]
    return re.sub(r"[^\w.,=+-]+", "_", "_".join([str(context.job.num), *swept]))[:200]


def _allow_own_modules() -> None:
    """Let a `_target_` name a module in the working folder, as it can under `python -m`."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
