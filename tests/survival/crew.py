"""Real agents with peers on loopback, which a test kills, freezes and starts again while it watches them."""

import contextlib
import logging
import os
import signal
import time
import traceback
from pathlib import Path

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression

from benchmarks._namespaces import enter
from tests.support import CONTEXT
from torchdec.launcher import _reserved_port

SECRET = "correct horse battery staple"
PATIENCE = 1.0
FEATURES, L2 = 4, 0.5
_rng = np.random.default_rng(0)
# Each agent has mostly one label, and a number of rows of its own.
LABELS = [(_rng.random(20 + 6 * k) < (0.1, 0.9)[k % 2]).astype(float) for k in range(5)]
ROWS = [_rng.normal(size=(len(y), FEATURES)) + _rng.normal(size=FEATURES) / 2 + y[:, None] / 2 for y in LABELS]


def optimum(live, by_rows=False):
    """scikit-learn's minimiser of the mean over these agents of their mean loss, or over all their rows."""
    weights = np.concatenate([np.full(len(LABELS[k]), 1.0 if by_rows else 1 / len(LABELS[k])) for k in live])
    solver = LogisticRegression(C=1 / (L2 * weights.sum()), fit_intercept=False, solver="newton-cholesky", tol=1e-15)
    rows, labels = (np.concatenate([part[k] for k in live]) for part in (ROWS, LABELS))
    return solver.fit(rows, labels, sample_weight=weights).coef_[0]


def losses(x, agent, indices=slice(None)):
    rows, labels = torch.from_numpy(ROWS[agent])[indices], torch.from_numpy(LABELS[agent])[indices]
    return torch.nn.functional.softplus((1 - 2 * labels) * (rows @ x), threshold=1e3) + L2 / 2 * x @ x


class Board:
    """A row for each agent, in a file that all processes map: its step, who is live, and its parameters."""

    def __init__(self, mode="r+"):
        self.rows = np.memmap("board", np.float64, mode, shape=(8, 3 + FEATURES))

    def show(self, optimizer, x=None):
        row = self.rows[optimizer.network.local_agents[0]]
        row[:2] = optimizer.steps, sum(2**agent for agent in optimizer.network.live_agents)
        if x is not None:
            with optimizer.solution():
                row[3:] = x.detach().numpy()

    def steps(self, agent):
        return int(self.rows[agent, 0])

    def live(self, agent):
        return [k for k in range(8) if int(self.rows[agent, 1]) >> k & 1]

    @property
    def last_step(self):
        """The step at which the agents are to end, once the test has set it."""
        return self.rows[7, 0] or float("inf")

    def hold_at(self, step):
        """Wait for as long as the test holds the agents at this step."""
        while step and self.rows[7, 1] == step:
            time.sleep(0.005)


class Crew(contextlib.ExitStack):
    """Runs function(agent, *arguments) as each agent, with the environment that torchdec-run would give it."""

    def __init__(self, agents, function, *arguments):
        super().__init__()
        self.agents, self._call = list(range(agents)), (function, arguments)
        self.ports = [_reserved_port(self) for _ in range(agents)]
        self.board, self.processes = Board("w+"), {}
        self.callback(lambda: [self.kill(agent) for agent in list(self.processes)])

    def environment(self, agent):
        peers = ",".join(f"127.0.0.1:{port}" for port in self.ports)
        return {"TORCHDEC_PEERS": peers, "TORCHDEC_AGENT": str(agent), "TORCHDEC_SECRET": SECRET}

    def namespace(self, agent):
        return None

    def start(self, *agents, arguments=None, **variables):
        """`variables` are those of TORCHDEC_ that are to differ, in lower case."""
        for agent in agents or self.agents:
            environment = self.environment(agent) | {f"TORCHDEC_{k.upper()}": v for k, v in variables.items()}
            call = self._call[0], self._call[1] if arguments is None else arguments
            Path(f"result-{agent}").unlink(missing_ok=True)
            self.board.rows[agent] = 0
            place = environment, self.namespace(agent), os.getcwd()
            self.processes[agent] = CONTEXT.Process(target=_agent, args=(agent, *place, *call))
            self.processes[agent].start()
        return self

    def kill(self, *agents):
        for agent in agents:
            self.processes[agent].kill()
        for agent in agents:
            self.processes.pop(agent).join()

    def signal(self, agent, number=signal.SIGSTOP):
        os.kill(self.processes[agent].pid, number)

    def log(self, agent):
        return "".join(path.read_text() for path in map(Path, (f"log-{agent}", f"errors-{agent}")) if path.exists())

    def until(self, condition, seconds=60):
        deadline = time.monotonic() + seconds
        while not condition():
            failures = [text for agent in self.processes if isinstance(text := self._result(agent), Failure)]
            assert not failures, failures[0]
            assert time.monotonic() < deadline, "\n".join([str(self.board.rows), *map(self.log, self.processes)])
            time.sleep(0.01)

    def until_stepping(self, live, steps=5):
        """Wait until just these agents are together, and have taken some more steps."""
        self.until(lambda: all(self.board.live(agent) == list(live) for agent in live))
        goal = max(map(self.board.steps, live)) + steps
        self.until(lambda: min(map(self.board.steps, live)) >= goal)

    def until_at_optimum(self, live, by_rows=False):
        self.until_stepping(live)
        best = optimum(live, by_rows)
        self.until(lambda: np.abs(self.board.rows[list(live), 3:] - best).max() < 1e-8)

    def hold_at(self, step):
        self.board.rows[7, 1] = step or 0
        return self

    def restart_when_held(self, victim, next_stop=None):
        """Kill an agent once all are held, so at a known step, and start it again."""
        self.until(lambda: all(self.board.steps(agent) == self.board.rows[7, 1] for agent in self.agents))
        self.kill(victim)
        return self.hold_at(next_stop).start(victim)

    def end_soon(self, steps=300):
        self.board.rows[7, 0] = max(map(self.board.steps, self.agents)) + steps

    def outcome(self, agent):
        """What it returned, or its `Failure`."""
        process = self.processes[agent]
        process.join(60)
        assert process.exitcode is not None, "\n".join(["it hangs", *map(self.log, self.processes)])
        assert process.exitcode in (0, 1), process.exitcode
        del self.processes[agent]
        return self._result(agent)

    def results(self, *agents):
        results = [self.outcome(agent) for agent in agents or list(self.processes)]
        assert not any(isinstance(result, Failure) for result in results), "\n".join(map(str, results))
        return results

    def _result(self, agent):
        return torch.load(path, weights_only=False) if (path := Path(f"result-{agent}")).exists() else None


class Failure(str):
    """A traceback."""


def _agent(agent, environment, namespace, folder, function, arguments):
    os.chdir(folder)
    os.dup2(os.open(f"errors-{agent}", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 2)
    if namespace:
        enter(f"/run/netns/{namespace}")
    os.environ.update(environment)
    logging.basicConfig(filename=f"log-{agent}", level=logging.INFO, format="%(asctime)s %(message)s")
    logging.captureWarnings(True)
    torch.set_num_threads(1)
    torch.manual_seed(agent)

    def save(result):
        torch.save(result, f"partial-{agent}")
        os.rename(f"partial-{agent}", f"result-{agent}")

    try:
        save(function(agent, *arguments))
    except BaseException:
        save(Failure(traceback.format_exc()))
        raise
