"""Real faults under torchrun. Each check prints what happened, and raises if it is not what the docs promise.

python -m benchmarks.faults kills [--runs 20]
sudo python -m benchmarks.faults frozen cut full
"""

import argparse
import os
import random
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch

from benchmarks._common import ROOT, scratch
from benchmarks._namespaces import namespaces

TRAIN = ROOT / "train.py"
TORCHRUN = [
    sys.executable,
    "-m",
    "torch.distributed.run",
    "--standalone",
    "--local-addr=127.0.0.1",
    "--nproc-per-node=2",
]
JOB = "data=synthetic_classification agents=6 topology=bernoulli optimizer=momentum batch_size=4 eval_every=10"
CAPTURED = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
STEPS, EVERY = 240, 20


# The same launcher with its imports done first, from which workers fork: twenty restarts then take seconds each.
FORKING = [
    sys.executable,
    "-c",
    "import torch._dynamo, torchdec.cli, torchdec.training.internal, torch.distributed.run as r; r.main()",
]
FORKING += [*TORCHRUN[3:], "--start-method=fork", "--run-path"]


def launch(out: Path, settings: str, *flags: str, launcher: list[str] = TORCHRUN) -> subprocess.Popen:
    return subprocess.Popen([*launcher, *flags, TRAIN, *f"{JOB} {settings} out={out}".split()], **CAPTURED)


def wait_for(condition: Callable[[], object], process: subprocess.Popen, pause: float = 0.01) -> None:
    deadline = time.monotonic() + 500
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, "the moment never came"
        time.sleep(pause)


def workers(launcher: subprocess.Popen) -> list[int]:
    return [int(pid) for pid in Path(f"/proc/{launcher.pid}/task/{launcher.pid}/children").read_text().split()]


def outcome(out: Path) -> tuple[dict[str, list], list[str]]:
    """The model, and the rows of metrics without their times."""
    model = {name: tensor.tolist() for name, tensor in torch.load(out / "model.pt", weights_only=True).items()}
    return model, [line.rsplit(",", 2)[0] for line in (out / "metrics.csv").read_text().splitlines()]


def killed_run(out: Path, rng: random.Random, in_write: bool, torchrun: list[str] = TORCHRUN) -> str:
    """Run with one worker killed at a random moment, or while it writes a checkpoint."""
    launcher = launch(out, f"steps={STEPS} checkpoint_every={EVERY}", "--max-restarts=2", launcher=torchrun)
    step, rank, folder = rng.randrange(0, STEPS - 4 * EVERY, EVERY), rng.randrange(2), out / "checkpoints"
    wait_for(
        lambda: any(int(p.name[5:14]) >= step for p in folder.glob("*.pt")) if step else (out / "config.yaml").exists(),
        launcher,
    )
    victim, own = workers(launcher)[rank], f"*.agents-{3 * rank}-*.partial"
    if in_write:
        wait_for(lambda: any(folder.glob(own)), launcher, pause=0)
    else:
        time.sleep(rng.random() / 20)
    os.kill(victim, signal.SIGKILL)
    time.sleep(0.05)
    where = "inside a write" if any(folder.glob(own)) else "between writes"
    output = launcher.communicate()[0]
    assert launcher.returncode == 0, output
    resumed = [line for line in output.splitlines() if line.startswith("resuming") or "from step 0" in line]
    assert resumed, output
    return f"rank {rank} killed {where}; {resumed[-1].split(', ')[-1]}"


def kills(folder: Path, runs: int) -> None:
    unbroken = launch(folder / "unbroken", f"steps={STEPS}")
    assert unbroken.communicate() and unbroken.returncode == 0
    for k in range(runs):
        what = killed_run(folder / str(k), random.Random(k), k % 3 == 0, FORKING)
        assert outcome(folder / str(k)) == outcome(folder / "unbroken"), what
        print(f"run {k}: {what}; same model and metrics", flush=True)


def named_error(process: subprocess.Popen, cause: str) -> None:
    output = process.communicate(timeout=120)[0]
    lines = [line for line in output.splitlines() if line.startswith("error:")]
    assert process.returncode and any(cause in line for line in lines), output
    print(*lines, sep="\n", flush=True)


def assert_intact(*folders: Path) -> None:
    """Some step has a readable file for every agent."""
    states = [torch.load(path, weights_only=True) for folder in folders for path in folder.glob("checkpoints/*.pt")]
    whole = [
        s["step"] for s in states if sum(t["agents"][1] - t["agents"][0] for t in states if t["step"] == s["step"]) == 6
    ]
    print(f"the checkpoint of step {max(whole)} is intact", flush=True)


ENDLESS = "steps=1000000 checkpoint_every=500 timeout=8"


def frozen(folder: Path, _: int) -> None:
    launcher = launch(folder, ENDLESS)
    wait_for(lambda: len(list(folder.glob("checkpoints/*.pt"))) >= 2, launcher)
    time.sleep(0.1)
    os.kill(workers(launcher)[1], signal.SIGSTOP)
    named_error(launcher, "agents 0 to 2 lost contact with agents 3 to 5")
    assert_intact(folder)


def cut(folder: Path, _: int) -> None:
    outs = [folder / "0" / "run", folder / "1" / "run"]
    with namespaces(2) as hosts:
        ranks = hosts.ranks(
            [sys.executable, TRAIN, *f"{JOB} {ENDLESS}".split(), f"out={folder}/${{oc.env:RANK}}/run"], **CAPTURED
        )
        wait_for(lambda: all(any(out.glob("checkpoints/*.pt")) for out in outs), ranks[0])
        time.sleep(0.1)
        hosts.cut(1)
        for rank in ranks:
            named_error(rank, "no answer within 8 s")
    assert_intact(*outs)


def full(folder: Path, _: int) -> None:
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", folder], check=True)
    try:
        launcher = launch(folder / "run", ENDLESS)
        wait_for(lambda: len(list(folder.glob("run/checkpoints/*.pt"))) >= 2, launcher)
        subprocess.run(["dd", "if=/dev/zero", f"of={folder}/filler"], capture_output=True)
        named_error(launcher, "No space left on device")
        assert_intact(folder / "run")
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


if __name__ == "__main__":
    checks = {check.__name__: check for check in (kills, frozen, cut, full)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="+", choices=checks)
    parser.add_argument("--runs", type=int, default=20)
    given = parser.parse_args()
    for name in given.checks:
        with scratch() as temporary:
            checks[name](temporary, given.runs)
