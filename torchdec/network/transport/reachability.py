"""Under torchrun on several hosts, naming the processes that gloo cannot connect to.

gloo itself tries for several times the timeout, and says nothing meanwhile.
"""

from __future__ import annotations

import contextlib
import json
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import torch.distributed as dist

from torchdec._links.sites import Address
from torchdec._utils.errors import NetworkError
from torchdec.network.transport.gloo_setup import address_in

ADVICE = (
    "torchrun needs every port open between all hosts. For firewalls, NAT and the internet, list "
    "the hosts as peers or sites instead: see docs/sites.md"
)
_MOST_SECONDS_TO_CONNECT, _MOST_SECONDS_TO_PROBE, _LEAST_SECONDS_TO_PROBE = 20.0, 5.0, 1.0
_MOST_NAMED = 4


def check_reachability(store: dist.Store, rank: int, size: int, timeout: float, joining: timedelta) -> None:
    """Connect a trial group. All processes call this together, and raise together."""
    store = dist.PrefixStore("trial", store)
    trial: list[dist.ProcessGroupGloo] = []  # it stays open until all have probed

    def connect() -> None:
        with contextlib.suppress(RuntimeError):  # the real group meets that error too, and shows it
            trial.append(dist.ProcessGroupGloo(store, rank, size, joining))

    store.set(f"present/{rank}", "")
    store.wait([f"present/{peer}" for peer in range(size)])
    thread = threading.Thread(target=connect, daemon=True)
    thread.start()
    thread.join(min(timeout / 2, _MOST_SECONDS_TO_CONNECT))
    faults: list[str] = []
    if not trial:
        seconds = max(_LEAST_SECONDS_TO_PROBE, min(timeout / 4, _MOST_SECONDS_TO_PROBE))
        peers = [peer for peer in range(size) if peer != rank and store.check([f"0/{peer}"])]
        addresses = {peer: address_in(store.get(f"0/{peer}")) for peer in peers}  # of the first interface
        with ThreadPoolExecutor(64) as pool:
            is_open = pool.map(lambda address: address is None or _answers(address, seconds), addresses.values())
            closed = [peer for peer, answers in zip(peers, is_open, strict=True) if not answers]
        faults = [f"process {rank} cannot reach process {peer} at {addresses[peer]}" for peer in closed]
    store.set(f"faults/{rank}", json.dumps(faults if not trial else []))
    everyone = store.multi_get([f"faults/{peer}" for peer in range(size)])
    found = [fault for each in (everyone[rank], *everyone) for fault in json.loads(each)]
    if found:
        time.sleep(0.5 * (rank == 0))  # the store ends with the first host's processes
        named = list(dict.fromkeys(found))
        more = f"; and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
        raise NetworkError(f"{'; '.join(named[:_MOST_NAMED])}{more}. {ADVICE}")
    thread.join()


def _answers(address: Address, seconds: float) -> bool:
    with contextlib.suppress(OSError), socket.create_connection(address, seconds):
        return True
    return False
