"""A run from its first step to its result, through every change of its members."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import logging
import time
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import torch

from torchdec._utils.errors import listed, parsing
from torchdec._utils.foreign import printable
from torchdec._utils.torch_private import map_tensors
from torchdec.optim.internal import Decentralized
from torchdec.prox.internal import check_hooks, hooked
from torchdec.training import _methods
from torchdec.training._ending import Ending, Referee
from torchdec.training._fault_schedule import FaultSchedule
from torchdec.training._loop import Loop, Progress
from torchdec.training._results import conclude
from torchdec.training._resuming import saved_state
from torchdec.training._roster import Roster
from torchdec.training._signals import Signals
from torchdec.training.config.settings import Config, settings
from torchdec.training.config.targets import build, target
from torchdec.training.reports.console import Display, listing
from torchdec.training.reports.records import Records
from torchdec.training.storage.checkpoints import Checkpoint, Checkpoints
from torchdec.training.storage.folder import Folder
from torchdec.training.tasks.choice import task_on
from torchdec.training.tasks.findings import Findings, findings
from torchdec.training.tasks.task import Metrics, Task

_log = logging.getLogger("torchdec.training")


class Training:
    """All processes build and run this together. The first live agent shows and records the run."""

    def __init__(self, config: Config, task: Task, folder: Folder, display: Display) -> None:
        self._config, self._task, self._folder, self._display = config, task, folder, display
        self._network, session = task.network, task.network.session
        self._shards = task.shards  # of all this process's agents, alive or not
        self._faults = FaultSchedule(config, self._network)
        self._signals = Signals()
        self._checkpoints = Checkpoints(folder.path, session)
        graph, data = self._network.whole, task.shards.fingerprint
        self._identity = {**settings(config), "the graph": graph.fingerprint(), "the data": data}
        # The first of any cohort may have to take the curves over, and must not hold the others up.
        shown = settings(config, but=("comparison",))
        self._records = Records(folder.path, graph, shown) if session.cohort.rank == 0 else None
        self._has_begun = False
        self._cleanup = contextlib.ExitStack()
        build("schedule", config.schedule, 0, config.steps or 0)  # refuses bad keys

        saved = saved_state(config, folder, self._checkpoints, self._identity, session)
        with session.setup.refusing_together():
            stored = saved["run"] if saved else {}
            self._progress = progress = Progress.of(stored, graph.agents, f"the checkpoint in {folder.path}")
        self._roster = Roster(task)
        # Only a checkpoint that all agents have read can say how they go on.
        common = saved["run"] if saved and session.cohort.agents == graph.agents else None
        if common and progress.changes:
            self._simulate(progress.changes[-1]["live_agents"])
        first_choice = session.agree("the method's settings", lambda _: self._choose(keep=bool(common)))
        progress.chosen = progress.chosen if saved else first_choice
        if common:
            self._task.prepare(common)
        session.drive(on_group=self._follow_group, on_leaving=self._checkpoint_if_begun)
        self._optimizer = self._build_optimizer(first_choice)
        if saved:
            self._load(saved)
        if self._optimizer.takes_optimizer and self._optimizer.steps < (config.steps or 0):
            local = self._optimizer.optimizer
            check_hooks(local, hooked(local))  # now, so that a refusal leaves the folder as it is

    def run(self) -> Metrics:
        """Train, fill the folder, and return what result.json holds."""
        with self._cleanup:
            if self._records:
                self._cleanup.callback(self._records.close)
            outcome = self._network.session.run(self._train_to_end, lambda: bool(self._signals.number))
            if outcome is None:
                self._signals.raise_if_any(self._optimizer.steps)
            if self._records:
                self._records.flush()
        assert outcome is not None
        return conclude(self._task, self._progress, *outcome, self._folder, self._display)

    def _train_to_end(self) -> tuple[Ending, Metrics, Findings | None]:
        """With members that change only by the schedule of simulated faults, if at all."""
        if not self._has_begun:
            self._announce()
        if not self._progress.history:
            self._task.prepare(None)
        if not self._has_begun:
            self._begin()
        with self._network.session.cohort.refusing_together():
            if self._records and not self._records.is_open and self._task.members.rank == 0:
                self._records.open(self._progress.chosen, self._progress.history, self._progress.changes)
        while True:
            live = self._faults.live_from(self._optimizer.steps)
            if live is not None and live != self._network.live_agents:
                self._play_fault(live)
            if outcome := self._train(self._faults.next_after(self._optimizer.steps)):
                return outcome

    def _train(self, until: int | None) -> tuple[Ending, Metrics, Findings | None] | None:
        config, task, optimizer, progress = self._config, self._task, self._optimizer, self._progress
        rates = _rates(config, (config.algorithm | progress.chosen).get("lr") or optimizer.param_groups[0]["lr"])
        bias = _methods.describe_bias(config, task, optimizer) if rates is None else None  # a falling rate shrinks it
        task.show_evaluation = lambda share: self._display.evaluation(optimizer.steps, config.steps or 0, share)
        referee = Referee(task, bias, progress.last_change, may_stop=until is None)
        outcome = Loop(task, optimizer, rates, referee, progress, self._signals).run(
            self._records.add if self._records else lambda row: None,
            self._checkpoint,
            lambda: time.monotonic() - self._checkpoints.saved_at,
            lambda step, row: self._display.progress(step, config.steps or 0, row),
            until,
        )
        return outcome and (*outcome, None if outcome[0].status == "diverged" else findings(task))

    def _choose(self, keep: bool = False) -> dict[str, Any]:
        self._task.follow_members()
        self._task.curvature  # noqa: B018  (a collective, so not left to whoever first wants it)
        _methods.check_pairing(self._config, self._task)
        if keep:
            return _methods.checked_choices(self._config, self._progress.chosen)
        return _methods.choose(self._config, self._task)

    def _build_optimizer(self, chosen: Mapping[str, object]) -> Decentralized:
        self._network.choices.clear()  # the trainer chooses again itself, from the live agents' data
        optimizer = _methods.build_optimizer(self._config, self._task, chosen)
        optimizer.take_module(self._task.model)
        return optimizer

    def _load(self, saved: Checkpoint) -> None:
        self._task.model.load_state_dict(saved["model"])
        # With a site missing at either start, nothing shows that the rows and their encoding are the same.
        may_have_other_rows = not (saved["run"]["identity"]["the data"] and self._identity["the data"])
        if saved.get("is_borrowed") or (self._task.encodes_anew and may_have_other_rows):
            self._optimizer.take_over(saved["optimizer"], torch.tensor([0]), torch.tensor([False]))
        else:
            self._optimizer.load_state_dict(saved["optimizer"])

    def _announce(self) -> None:
        config, task, chosen, say = self._config, self._task, self._progress.chosen, self._display.say
        size = sum(p.numel() for p in task.single.parameters())
        processes = f"{task.members.size} processes" if task.members.size > 1 else "1 process"
        say(
            f"{config.algorithm['name']}: {task.members.agents:,} agents in {processes}, "
            f"{task.shards.rows:,} rows, {size:,} parameters, l2={config.l2:g}"
        )
        for line in task.shards.report:
            say(printable(line, 1000))
        if chosen:
            origin = f" (from {listing(dataclasses.asdict(task.curvature))})" if task.curvature else ""
            say(f"chosen: {listing(chosen)}{origin}")
        for line in task.advice():
            say(line)
        if self._optimizer.steps:
            say(f"resuming at step {self._optimizer.steps:,}")

    def _begin(self) -> None:
        progress = self._progress
        progress.rows_per_step = progress.rows_per_step or self._task.rows_per_step
        self._folder.begin(self._config, progress.chosen)
        _log.info("%s begins at step %d", self._folder.path, self._optimizer.steps)
        self._cleanup.enter_context(self._signals.deferred())
        self._has_begun = True

    def _checkpoint_if_begun(self) -> None:
        if self._has_begun:
            self._checkpoint()

    def _checkpoint(self) -> None:
        task, optimizer = self._task, self._optimizer
        if self._checkpoints.newest != optimizer.steps:
            shared = {"identity": self._identity, **vars(self._progress), **task.shared_state()}
            state = {"run": shared, "model": task.model.state_dict(), "optimizer": optimizer.state_dict()}
            self._checkpoints.save(optimizer.steps, state)

    # When the members change

    def _simulate(self, live: list[int]) -> None:
        self._network.simulate(live)
        method = _methods.method_of(self._config.algorithm)
        self._task = task_on(self._config, self._network, self._task.device, self._shards.only(live), method)

    def _play_fault(self, live: list[int]) -> None:
        """Build the model and the method anew. An agent that returns gets a live one's state."""
        before, gradients = self._network.live_agents, self._gradients_so_far()
        row_of = {agent: row for row, agent in enumerate(before)}
        donor = next(row for agent, row in row_of.items() if agent in live)
        rows = torch.tensor([row_of.get(agent, donor) for agent in live])
        model, state = self._task.model.state_dict(), self._optimizer.state_dict()
        self._simulate(live)
        self._progress.chosen = self._choose()
        self._optimizer = self._build_optimizer(self._progress.chosen)
        self._task.model.load_state_dict(map_tensors(lambda tensor: tensor[rows], model))
        self._optimizer.take_over(state, rows, torch.tensor([agent in row_of for agent in live]))
        self._note_change(gradients)
        dead, back = sorted(set(before) - set(live)), sorted(set(live) - set(before))
        events = [f"{listed(agents)} {verb}" for agents, verb in ((dead, "died"), (back, "returned")) if agents]
        self._display.say(f"step {self._optimizer.steps:,}: {', '.join(events)}; {len(live):,} live")

    def _follow_group(self) -> None:
        """After a regrouping, agree on the run so far, and fit it to the members."""
        members, step = self._network.members, self._optimizer.steps
        self._roster.call(members)
        own = self._progress.up_to(step)
        text = json.dumps(vars(own) | {"seconds": 0}, sort_keys=True).encode()
        mark = len(own.history), len(own.changes), zlib.crc32(text), own.seconds
        marks = members.gather_as(mark, tuple[int, int, int, float])
        donor = max(range(members.size), key=lambda rank: marks[rank][:2])
        is_news = marks[members.rank][:3] != marks[donor][:3]
        if any(mark[:3] != marks[donor][:3] for mark in marks):
            shared, source = members.share(text, donor), f"what {members.name_of(donor)} has sent of the run"
            with parsing(lambda error: f"{source} is damaged: it is no JSON"):
                given = json.loads(shared)
            own = dataclasses.replace(Progress.of(given, self._network.agents, source), seconds=marks[donor][3])
        self._progress = own
        assert self._records is not None
        if members.rank > 0 or is_news:
            self._records.close()

        live = self._network.live_agents
        has_changed = live != (own.changes[-1]["live_agents"] if own.changes else list(range(self._network.agents)))
        chosen = self._choose(keep=bool(own.history) and not has_changed)
        self._optimizer.take_choices(chosen)
        self._display.mute(members.rank > 0)
        if has_changed:
            self._note_change(self._gradients_so_far())
        own.chosen = chosen

    def _gradients_so_far(self) -> int:
        """Those that a lost agent has computed since the last evaluation may be missing."""
        progress = self._progress
        counted = progress.gradients_before + self._optimizer.gradient_evaluations(progress.rows_per_step)
        return max([counted, *(row["gradient_evaluations"] for row in progress.history[-1:])])

    def _note_change(self, gradients: int) -> None:
        progress, rows = self._progress, self._task.rows_per_step
        progress.gradients_before = gradients - self._optimizer.gradient_evaluations(rows)
        progress.rows_per_step = rows
        progress.changes.append({"step": self._optimizer.steps, "live_agents": self._network.live_agents})
        if self._records:
            self._records.add_change(progress.changes[-1])


def _rates(config: Config, lr: float) -> Callable[[int], float] | None:
    """The learning rate at each step, or None if it never changes."""
    schedule, steps = target("schedule", config.schedule), config.steps or 0
    keys = {key: value for key, value in config.schedule.items() if key != "_target_"}
    return None if _methods.has_constant_rate(config) else lambda step: lr * schedule(step, steps, **keys)
