"""The command torchdec-run: start agents that outlive each other on this host, and start again any that dies."""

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

from torchdec import __version__
from torchdec.network.internal import LAUNCH_VARIABLE, standing_file

__all__: list[str] = []

_MOST_AGENTS = 256
_SECONDS_TO_STOP = 30.0  # after a signal, for a checkpoint
_SECONDS_TOO_LATE = 5.0  # that agents may seek a group after all others have finished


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
    if not 1 <= given.agents <= _MOST_AGENTS:
        parser.error(f"--agents must be from 1 to {_MOST_AGENTS}, got {given.agents}")
    if given.max_restarts < 0:
        parser.error(f"--max-restarts must be at least 0, got {given.max_restarts}")
    if not (given.module or Path(given.script).exists()):
        parser.error(f"there is no file {given.script}; for a module, add -m")
    command = [sys.executable, "-u", *["-m"] * given.module, given.script, *given.arguments]
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="torchdec-run-")))
        shared = {
            "OMP_NUM_THREADS": "1",
            **os.environ,
            "TORCHDEC_PEERS": ",".join(f"127.0.0.1:{_reserved_port(stack)}" for _ in range(given.agents)),
            "TORCHDEC_SECRET": secrets.token_hex(32),
            "WORLD_SIZE": str(given.agents),
            LAUNCH_VARIABLE: str(folder),
        }
        shared.setdefault("TORCH_CPP_LOG_LEVEL", "FATAL")  # a store logs each lost peer as an error, with its stack
        agents = [_Agent(number, command, shared, folder, given.max_restarts) for number in range(given.agents)]
        sys.exit(_supervise(agents))


class _Agent:
    def __init__(self, number: int, command: list[str], shared: dict[str, str], folder: Path, restarts: int) -> None:
        self.number, self._command, self._most_restarts = number, command, restarts
        self._environment = shared | dict.fromkeys(("TORCHDEC_AGENT", "RANK", "LOCAL_RANK"), str(number))
        self._note = standing_file(folder, number)
        self._process: subprocess.Popen[bytes] | None = None
        self.restarts = 0
        self.has_joined = False  # in its present life
        self.outcome: str | None = None  # "finished", "failed" or "late"

    @property
    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    @property
    def standing(self) -> str:
        """What it last told of itself."""
        with contextlib.suppress(OSError):
            return self._note.read_text(encoding="utf-8")
        return "out" if self.restarts else ""

    def start(self) -> None:
        self._note.unlink(missing_ok=True)
        self.has_joined = False
        # In a session of its own, it gets a Ctrl-C once, from here.
        self._process = subprocess.Popen(self._command, env=self._environment, start_new_session=True)
        _say(f"agent {self.number} is process {self._process.pid}")

    def send(self, number: int) -> None:
        if self._process is not None:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, number)

    def look_after(self, run_has_ended: bool, can_rejoin: bool) -> None:
        if self.outcome or self.is_running:
            return
        assert self._process is not None
        code = self._process.returncode
        self.send(signal.SIGKILL)  # whatever it has left behind
        self._process = None
        end = f"agent {self.number} " + (f"exited with {code}" if code > 0 else f"was killed by signal {-code}")
        if code == 0:
            self.outcome = "finished"
        elif run_has_ended and self.standing == "out":
            self.outcome = "late"
        elif reason := self._reason_to_give_up(can_rejoin):
            self.outcome = "failed"
            _say(f"{end}, and {reason}")
        else:
            self.restarts += 1
            _say(f"{end}; restart {self.restarts} of {self._most_restarts}")
            self.start()

    def _reason_to_give_up(self, can_rejoin: bool) -> str | None:
        if self.standing == "final":
            return "would fail again"
        if self.restarts == self._most_restarts:
            return f"has had its {self.restarts} restarts"
        return None if can_rejoin else "the others have finished"


def _supervise(agents: Sequence[_Agent]) -> int:
    """The exit code: 0 unless an agent has failed for good, or a signal has come."""
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN:  # nohup is respected
            signal.signal(number, lambda number, _: signals.append(number))
    try:
        for agent in agents:
            agent.start()
        last_hope, run_has_ended = time.monotonic(), False
        while (left := [agent for agent in agents if not agent.outcome]) and not signals:
            for agent in left:
                if agent.standing == "in":
                    agent.has_joined, run_has_ended = True, False
            if not run_has_ended or any(agent.standing != "out" for agent in left):
                last_hope = time.monotonic()
            elif time.monotonic() > last_hope + _SECONDS_TOO_LATE:
                _say(f"the run has ended without agent {', '.join(str(agent.number) for agent in left)}")
                break
            for agent in left:
                some_finished = any(other.outcome == "finished" and other.has_joined for other in agents)
                some_go_on = any(other.has_joined and other.is_running for other in agents)
                agent.look_after(run_has_ended, can_rejoin=some_go_on or not some_finished)
                if agent.outcome == "finished" and agent.standing == "in":  # and until another is seen in a group
                    agent.has_joined = run_has_ended = True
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


def _stop(agents: Sequence[_Agent], signals: list[int]) -> None:
    """Pass the signal on, and wait for a while or for a second one."""
    for agent in agents:
        agent.send(signal.SIGINT if signals[0] == signal.SIGINT else signal.SIGTERM)
        agent.send(signal.SIGCONT)
    deadline = time.monotonic() + _SECONDS_TO_STOP
    while any(agent.is_running for agent in agents) and len(signals) == 1 and time.monotonic() < deadline:
        time.sleep(0.05)


def _reserved_port(stack: contextlib.ExitStack) -> int:
    """On Linux a socket that is bound and does not listen keeps the port for the agent, also while that is dead."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    port: int = holder.getsockname()[1]
    if sys.platform == "linux":
        stack.enter_context(holder)
    else:
        holder.close()
    return port


def _say(text: str) -> None:
    sys.stderr.write(f"torchdec-run: {text}\n")
    sys.stderr.flush()


if __name__ == "__main__":
    main()
