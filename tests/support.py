"""Real processes over gloo, and the trainer, for the tests."""

import copy
import csv
import functools
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from torchdec.cli import compose
from torchdec.training._run import run

ROOT = Path(__file__).resolve().parents[1]

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["tests.preloaded"])


def spawn(processes, function, *arguments, lost=(), backend="gloo", seconds=600):
    """Each rank's result of function(rank, *arguments). The `lost` ranks are not waited for."""
    with tempfile.TemporaryDirectory() as folder:
        shared = processes, function, arguments, Path(folder), os.getcwd(), backend, bool(lost)
        workers = [CONTEXT.Process(target=_worker, args=(rank, *shared)) for rank in range(processes)]
        deadline = time.monotonic() + seconds
        try:
            for worker in workers:
                worker.start()
            for rank, worker in enumerate(workers):
                if rank not in lost:
                    worker.join(max(0, deadline - time.monotonic()))
        finally:
            for worker in workers:
                worker.kill()
        files = [Path(folder, f"{rank}.pt") for rank in range(processes) if rank not in lost]
        results = [torch.load(file, weights_only=False) for file in files if file.exists()]
    failures = [value for ok, value in results if not ok]
    assert not failures, "\n".join(failures)
    assert len(results) == len(files), "a process hung or died"
    return [value for _, value in results]


def _worker(rank, processes, function, arguments, folder, cwd, backend, unsynchronised):
    os.chdir(cwd)
    os.environ.update(RANK=str(rank), WORLD_SIZE=str(processes), LOCAL_RANK=str(rank))
    torch.set_num_threads(1)
    torch.manual_seed(rank)
    store = dist.FileStore(str(folder / "store"), processes)
    dist.init_process_group(backend, store=store, rank=rank, world_size=processes, timeout=timedelta(seconds=300))
    try:
        result = True, function(rank, *arguments)
    except BaseException:
        result = False, f"rank {rank}: {traceback.format_exc()}"
    torch.save(result, folder / f"{rank}.pt")
    store.set(f"done/{rank}", "" if result[0] else "failed")
    if result[0] and not unsynchronised:  # leaving early would cut off a slower peer
        store.wait([f"done/{other}" for other in range(processes)], timedelta(seconds=60))


@functools.cache
def _composed(settings):
    return compose([*settings.split(), "out=run"])


def configured(settings, **changes):
    """The config for these overrides. Composing is slow, so plain keys can be given as `changes`."""
    config = copy.deepcopy(_composed(settings))
    vars(config).update(changes)
    return config


def train(settings, out="run", **changes):
    """Run the trainer in this process, and return its result."""
    return run(configured(settings, **changes), Path(out), quiet=True)


def metrics(out="run"):
    with open(Path(out, "metrics.csv")) as file:
        return [{name: float(value) for name, value in row.items() if value} for row in csv.DictReader(file)]


def weights(out="run"):
    return torch.load(Path(out, "model.pt"), weights_only=True)


def torchrun(processes, *flags):
    """The start of a command line that launches this many processes on loopback."""
    launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    return [*launcher, f"--nproc-per-node={processes}", *flags]


def start(command, **options):
    words = list(map(str, command))
    return subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def finish(process, seconds=600):
    """The exit code and output of a started command."""
    try:
        output = process.communicate(timeout=seconds)[0]
    except subprocess.TimeoutExpired:
        process.send_signal(signal.SIGTERM)
        raise AssertionError(f"still running after {seconds} s:\n{process.communicate()[0]}") from None
    return process.returncode, output
