"""Finding or starting the process group."""

from __future__ import annotations

import atexit
import logging
import os
import sys
import time
import uuid
from datetime import timedelta

import torch
import torch.distributed as dist

from torchdec._utils.errors import InputError, NetworkError
from torchdec._utils.exit_status import has_failed
from torchdec.network.transport.members import Members

_log = logging.getLogger("torchdec.network")

_LEAST_JOIN_SECONDS = 120.0  # processes start at different speeds, however short the timeout


def default_group(timeout: float) -> dist.ProcessGroup | None:
    """The running group, else a new one under torchrun, else None."""
    if not dist.is_available():
        return None
    if not dist.is_initialized():
        if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
            return None
        _start(timeout)
        _refuse_other_versions(Members(dist.group.WORLD, None, max(timeout, _LEAST_JOIN_SECONDS)))
    return dist.group.WORLD


def select_gpu() -> None:
    # More processes than GPUs are refused only once they use them: they may all train on the CPU.
    torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count())


def _start(seconds: float) -> None:
    from torchdec.network.transport.reachability import check_reachability  # needs torch.distributed

    timeout = timedelta(seconds=max(seconds, _LEAST_JOIN_SECONDS))
    is_one_host = os.environ.get("LOCAL_WORLD_SIZE") == os.environ["WORLD_SIZE"]
    if is_one_host and sys.platform in ("linux", "darwin"):
        for variable in ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"):
            os.environ.setdefault(variable, "lo" if sys.platform == "linux" else "lo0")
    backend = "gloo"
    if torch.cuda.is_available() and dist.is_nccl_available():
        select_gpu()
        backend = "cpu:gloo,cuda:nccl"
    store, rank, size = next(dist.rendezvous("env://", timeout=timeout))
    store = dist.PrefixStore(f"torchdec/{_attempt(store, rank, size, timeout)}", store)
    if not is_one_host:
        check_reachability(store, rank, size, seconds, timeout)
    dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=timeout)
    atexit.register(_stop)
    _log.info("process %d of %d has joined the group, over %s", rank, size, backend)


def _refuse_other_versions(members: Members) -> None:
    """Before anything else is gathered. In words, which a version that expects a refusal here shows."""
    from torchdec._links.frames import VERSION  # one process need not load TLS

    own = f"its version of torchdec speaks protocol {VERSION}"
    for rank, theirs in enumerate(members.gather(own)):
        if theirs != own:
            other = members.name_of(rank)
            raise InputError(f"{other} runs another version of torchdec (protocol {VERSION} here); upgrade all hosts")


def _stop() -> None:
    # After an error, NCCL can hang here waiting for a message that will never come.
    if dist.is_initialized() and not has_failed():
        dist.destroy_process_group()


def _attempt(store: dist.Store, rank: int, size: int, timeout: timedelta) -> int:
    """A number that all processes of this start share, and no earlier start had.

    torchrun keeps its store across restarts, with the dead processes' addresses in it, and its
    restart count can differ between hosts.
    """
    if rank == 0:
        attempt = store.add("torchdec/attempt", 1)
        for other in range(1, size):
            store.set(store.get(f"torchdec/present/{attempt}/{other}").decode(), str(attempt))
        return attempt
    reply, deadline = f"torchdec/reply/{uuid.uuid4()}", time.monotonic() + timeout.total_seconds()
    while not store.check([reply]):
        if time.monotonic() > deadline:
            raise NetworkError(f"process {rank} waited {timeout.total_seconds():g} s for the others to start")
        store.set(f"torchdec/present/{store.add('torchdec/attempt', 0)}/{rank}", reply)
        time.sleep(0.02)
    return int(store.get(reply))
