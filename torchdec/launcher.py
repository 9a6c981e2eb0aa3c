"""The command torchdec-run: start agents with peers on this host, and restart any that dies."""

from __future__ import annotations

import argparse
import contextlib
import os
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from torchdec import __version__
from torchdec._utils.errors import InputError, listed
from torchdec._utils.launcher_notes import LAUNCH_VARIABLE, GroupNote, Notes
from torchdec.network.internal import check_platform

__all__: list[str] = []

_MOST_AGENTS = 256
_BETWEEN_HOSTS = ("TORCHDEC_SITES", "TORCHDEC_KEY", "TORCHDEC_LISTEN", "TORCHDEC_PROXY")
_SECONDS_TO_STOP = 30.0  # after a signal, for a checkpoint
_SECONDS_TOO_LATE = 5.0  # that the others are given, once no agent is left in the run


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="torchdec-run",
        description="Start agents on this host that go on when one of them dies, and start that one again.",
        epilog="examples: torchdec-run --agents 4 script.py; torchdec-run --agents 4 -m torchdec data=digits",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchdec {__version__}")
    parser.add_argument("--agents", type=int, required=True, help="how many processes to start")
    parser.add_argument("--max-restarts", type=int, default=5, help="for each agent (default: 5)")
    parser.add_argument("-m", "--module", action="store_true", help="run a module, as python -m does")
    parser.add_argument("script", help="a Python file, or with -m a module")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="are passed on")
    given = parser.parse_args()
    try:
        check_platform("torchdec-run")
    except InputError as error:
        parser.error(str(error))
    if not 1 <= given.agents <= _MOST_AGENTS:
        parser.error(f"--agents must be from 1 to {_MOST_AGENTS}, got {given.agents}")
    if given.max_restarts < 0:
        parser.error(f"--max-restarts must be at least 0, got {given.max_restarts}")
    if not (given.module or Path(given.script).exists()):
        parser.error(f"there is no file {given.script}; for a module, add -m")
    command = [sys.executable, "-u", *["-m"] * given.module, given.script, *given.arguments]
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="torchdec-run-")))
        ports = [_reserved_port(stack) for _ in range(given.agents)]
        shared = {
            "OMP_NUM_THREADS": "1",
            **{name: value for name, value in os.environ.items() if name not in _BETWEEN_HOSTS},
            "TORCHDEC_PEERS": ",".join(f"127.0.0.1:{port}" for port in ports),
            "TORCHDEC_SECRET": secrets.token_hex(32),
            "WORLD_SIZE": str(given.agents),
            LAUNCH_VARIABLE: str(folder),
        }
        agents = [_Agent(number, command, shared, folder, given.max_restarts) for number in range(given.agents)]
        sys.exit(_supervise(agents))


class _Agent:
    """Attributes:
    group: The last that its present incarnation has entered.
    outcome: None until it has ended for good. It is "late" if the run has ended without it.
    """

    def __init__(self, number: int, command: list[str], shared: dict[str, str], folder: Path, restarts: int) -> None:
        self.number, self._command = number, command
        self._restarts, self._most_restarts = 0, restarts
        own = dict.fromkeys(("TORCHDEC_AGENT", "RANK", "LOCAL_RANK"), str(number))
        self._environment = shared | own
        self._notes = Notes(folder, number)
        self._process: subprocess.Popen[bytes] | None = None
        self.group: GroupNote | None = None
        self.outcome: Literal["finished", "failed", "late"] | None = None

    @property
    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    @property
    def is_frozen(self) -> bool:
        if self._process is not None:
            with contextlib.suppress(ChildProcessError):
                options = os.WSTOPPED | os.WNOHANG | os.WNOWAIT
                return os.waitid(os.P_PID, self._process.pid, options) is not None
        return False

    def start(self) -> None:
        self._notes.clear()
        self.group = None
        # In a session of its own, it gets a Ctrl-C once, from here.
        self._process = subprocess.Popen(self._command, env=self._environment, start_new_session=True)
        _say(f"agent {self.number} is process {self._process.pid}")

    def send(self, number: int) -> None:
        if self._process is not None:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, number)

    def poll(self) -> int | None:
        """Read its notes, and return its exit code if it has just ended."""
        code = None if self._process is None else self._process.poll()
        self.group = self._notes.group()
        if code is not None:
            self.send(signal.SIGKILL)  # whatever it has left behind
            self._process = None
        return code

    def is_in_run(self, last_finish: GroupNote | None) -> bool:
        """Whether it has the run's state, given the latest group in which an agent has finished."""
        if last_finish is None or self.group is None:
            return last_finish is None
        return self.number in last_finish.members or self.group.entered > last_finish.entered

    def leave_behind(self, last_finish: GroupNote | None) -> None:
        """Unless the others had gone on without it, its part of the run is missing."""
        was_needed = self.is_in_run(last_finish) or (last_finish and self.number in last_finish.members)
        self.outcome = "failed" if was_needed else "late"

    def restart_or_give_up(self, code: int, run_goes_on: bool, last_finish: GroupNote | None) -> None:
        end = f"exited with {code}" if code > 0 else f"was killed by signal {-code}"
        if self._notes.failure_file.exists():
            self.outcome, reason = "failed", "would fail again"
        elif not run_goes_on:
            self.leave_behind(last_finish)
            reason = "the others have finished"
        elif self._restarts == self._most_restarts:
            self.outcome, reason = "failed", f"has had its {self._restarts} restarts"
        else:
            self._restarts += 1
            _say(f"agent {self.number} {end}; restart {self._restarts} of {self._most_restarts}")
            self.start()
            return
        _say(f"agent {self.number} {end}, and {reason}")


def _supervise(agents: Sequence[_Agent]) -> int:
    """The exit code: 0 unless an agent has failed for good, or a signal has come."""
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:  # as by nohup
            signal.signal(number, lambda number, _: signals.append(number))
    try:
        for agent in agents:
            agent.start()
        last_alive = time.monotonic()
        while any(agent.outcome is None for agent in agents) and not signals:
            if _look_after(agents):
                last_alive = time.monotonic()
            patience = max((agent.group.patience for agent in agents if agent.group), default=0.0)
            if time.monotonic() > last_alive + max(_SECONDS_TOO_LATE, patience):
                _end_without(agents)
            time.sleep(0.05)
        if signals:
            _stop(agents, signals)
            return 128 + signals[0]
        return int(any(agent.outcome == "failed" for agent in agents))
    finally:
        for agent in agents:
            agent.send(signal.SIGKILL)
        while any(agent.is_running for agent in agents):
            time.sleep(0.01)


def _look_after(agents: Sequence[_Agent]) -> bool:
    """Deal with the agents that have exited. Returns whether the run is still alive."""
    exited = {agent: code for agent in agents if (code := agent.poll()) is not None}
    for agent in (agent for agent, code in exited.items() if code == 0):
        agent.outcome = "finished"
    finish = _last_finish(agents)
    in_run = [agent for agent in agents if agent.is_running and agent.is_in_run(finish)]
    for agent in (agent for agent, code in exited.items() if code != 0):
        agent.restart_or_give_up(exited[agent], finish is None or bool(in_run), finish)
    if all(agent.outcome is None for agent in agents):
        return True  # all may have been frozen on purpose
    return bool(exited) or not all(agent.is_frozen for agent in in_run)


def _last_finish(agents: Sequence[_Agent]) -> GroupNote | None:
    groups = [agent.group for agent in agents if agent.outcome == "finished" and agent.group]
    return max(groups, default=None)


def _end_without(agents: Sequence[_Agent]) -> None:
    left, finish = [agent for agent in agents if agent.outcome is None], _last_finish(agents)
    for agent in left:
        agent.leave_behind(finish)
    _say(f"the run has ended without {listed([agent.number for agent in left])}")


def _stop(agents: Sequence[_Agent], signals: list[int]) -> None:
    """Pass the signal on, and wait for a while or for a second one."""
    for agent in agents:
        agent.send(signal.SIGINT if signals[0] == signal.SIGINT else signal.SIGTERM)
        agent.send(signal.SIGCONT)
    deadline = time.monotonic() + _SECONDS_TO_STOP
    while any(agent.is_running for agent in agents) and len(signals) == 1 and time.monotonic() < deadline:
        time.sleep(0.05)


def _reserved_port(stack: contextlib.ExitStack) -> int:
    """A bound socket that does not listen keeps the port for the agent, also while that is dead."""
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return int(holder.getsockname()[1])


def _say(text: str) -> None:
    sys.stderr.write(f"torchdec-run: {text}\n")
    sys.stderr.flush()


if __name__ == "__main__":
    main()
