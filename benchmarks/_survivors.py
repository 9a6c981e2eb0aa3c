"""Agents in namespaces that write a line for each step, and what the benchmarks of survival read from those."""

import contextlib
import os
import secrets
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from benchmarks._common import ROOT, scratch
from benchmarks._namespaces import PORT, Hosts, namespaces


class Step(NamedTuple):
    """One that exchanged messages with all of its group."""

    time: float
    number: int
    agents: int


def mlp(width: int = 256) -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(784, width), nn.ReLU(), nn.Linear(width, 10))


def diary(agent: int | str) -> Callable[[int, int], None]:
    file = open(f"steps-{agent}", "a", buffering=1)  # noqa: SIM115
    return lambda step, agents: print(time.monotonic(), step, agents, file=file)


def step_and_note(optimizer: Any, note: Callable[[int, int], None]) -> None:
    """A step counts unless it was cut off, or only counted up to the others'."""
    members, exchanges = optimizer.network.members, optimizer._mixer.exchanges
    optimizer.step()
    if optimizer.network.members is members and optimizer._mixer.exchanges > exchanges:
        note(optimizer.steps, members.agents)


def freeze_on_request(owner: type, method: str, request: signal.Signals) -> None:
    """After that signal, this process freezes itself when it next calls the method."""
    asked, original = [], getattr(owner, method)
    signal.signal(request, lambda *_: asked.append(True))

    def freezing(*arguments: Any, **options: Any) -> Any:
        if asked:
            asked.clear()
            os.kill(os.getpid(), signal.SIGSTOP)
        return original(*arguments, **options)

    setattr(owner, method, freezing)


def resources(pid: int) -> list[tuple[int, int, float]]:
    """The threads, sockets and resident MB of an agent, and those of its link process."""
    children = " ".join(path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children")).split()
    found = []
    for process in (Path(f"/proc/{each}") for each in (pid, *children)):
        sockets = sum(entry.is_socket() for entry in (process / "fd").iterdir())
        pages = int((process / "statm").read_text().split()[1])
        found.append((len(os.listdir(process / "task")), sockets, pages * 4096 / 1e6))
    return found


class Fleet:
    def __init__(self, hosts: Hosts, folder: Path, command: Sequence[Any], env: dict[str, str], one_host: bool) -> None:
        self.hosts, self.folder, self._command, self._env, self._one_host = hosts, folder, command, env, one_host
        self.processes: dict[int, subprocess.Popen] = {}

    def start(self, *agents: int) -> None:
        for agent in agents:
            with (self.folder / f"log-{agent}").open("a") as log:
                env = {"PYTHONPATH": f"{ROOT}:{os.environ.get('PYTHONPATH', '')}", "TORCHDEC_AGENT": str(agent)}
                options = {"cwd": self.folder, "stdout": log, "stderr": log}
                host = 0 if self._one_host else agent
                self.processes[agent] = self.hosts.start(host, self._command, env | self._env, **options)

    def send(self, number: signal.Signals, *agents: int) -> None:
        for agent in agents:
            self.processes[agent].send_signal(number)
            if number == signal.SIGKILL:
                self.processes[agent].wait()

    def steps(self, agent: int, only_last: bool = False) -> list[Step]:
        path = self.folder / f"steps-{agent}"
        if not path.exists():
            return []
        with path.open() as file:
            start = max(0, path.stat().st_size - 200) if only_last else 0
            file.seek(start)
            lines = file.read().split("\n")[bool(start) : -1]
        return [Step(float(a), int(b), int(c)) for a, b, c in map(str.split, lines)]

    def until_together(self, agents: Sequence[int], since: float = 0.0, seconds: float = 120) -> bool:
        """Wait until these agents, and no others, have stepped. False if they die or do not in so many seconds."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline and all(self.processes[agent].poll() is None for agent in agents):
            last = [self.steps(agent, only_last=True)[-1:] for agent in agents]
            if all(each and each[0].time > since and each[0].agents == len(agents) for each in last):
                return True
            time.sleep(0.1)
        return False

    def logs(self) -> str:
        return "\n".join(path.read_text()[-3000:] for path in sorted(self.folder.glob("log-*")))


@contextlib.contextmanager
def fleet(agents: int, module: str, *arguments: Any, one_host: bool = False) -> Iterator[Fleet]:
    """Each runs `python -m module arguments`, with peers."""
    with namespaces(1 if one_host else agents) as hosts, scratch() as folder:
        peers = ",".join(f"{hosts.address(0 if one_host else k)}:{PORT + k * one_host}" for k in range(agents))
        env = {"TORCHDEC_PEERS": peers, "TORCHDEC_SECRET": secrets.token_hex(16)}
        yield Fleet(hosts, folder, [sys.executable, "-m", module, *arguments], env, one_host)
