"""What networks, methods and the trainer ask of the membership, whether it is fixed or elastic."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor

from torchdec._utils.errors import InputError
from torchdec.network.transport.members import Members

T = TypeVar("T")
Collective = Callable[[Members], T]


@dataclass
class StepCount:
    """
    Attributes:
        steps: How many have been taken.
        resumes_at: The step at which the group talks again. An agent that was behind when the last
            group ended only counts the steps up to that one.
    """

    steps: int = 0
    resumes_at: int = 0

    @property
    def group_steps(self) -> int:
        return max(self.steps, self.resumes_at)


@dataclass
class Change:
    """A new group, as a participant sees it.

    Attributes:
        sides: The ranks that hold the run's state, by the group they come from, the furthest first.
        jumps: Whether this agent takes the others' step count at once, instead of counting up.
        is_set_up: Whether a script has yet to take its first step, and so may load a checkpoint.
        is_left_over: Whether others have ended their scripts, and these are no majority of all.
        notes: Each member's `note` of this participant.
    """

    members: Members
    sides: list[list[int]]
    jumps: bool
    is_set_up: bool
    is_left_over: bool
    notes: Sequence[list[int]] = ()


class Participant:
    """A network or an optimizer, as the session knows it. It does not keep that owner alive.

    Args:
        regroup: The owner's method that carries it over to a new group, with the other members.
        obstacle: Says why some agents cannot work together, if they cannot.
        note: Gives numbers for the other members, which travel with the session's own report.
    """

    def __init__(
        self,
        regroup: Callable[[Change], None],
        count: StepCount,
        obstacle: Callable[[list[int]], str | None] = lambda live: None,
        note: Callable[[], list[int]] = list,
    ) -> None:
        self.regroup = weakref.WeakMethod(regroup)
        self.count = count
        self.obstacle, self.note = obstacle, note
        self.number = 0  # the same on all agents


class Session:
    """A process's part in a run. Here the members are fixed; `ElasticSession` lets them change.

    Attributes:
        setup: All agents, for collectives that are held once in a run.
        cohort: The processes that start, checkpoint and stop together with this one.
        unjoined: The members that a participant has until it has joined.
        listed_agents: The number of agents, if the launch itself lists them.
        site_names: Their names, if a sites file gives them any.
    """

    listed_agents: int | None = None
    site_names: Sequence[str] = ()

    def __init__(self, members: Members) -> None:
        self.setup = self.cohort = self.unjoined = members
        self._plays_faults = False

    # The set-up

    def agree(self, kind: str, collective: Collective[T]) -> T:
        """A collective that is held once in a run. Latecomers read its result, as JSON keeps it."""
        return collective(self.setup)

    def admit(self, settings: Mapping[str, object], then: Collective[None] | None = None) -> bool:
        """Refuse a participant whose settings differ. Returns whether it took part in `then`."""
        if self.setup.size > 1:
            from torchdec._links.frames import VERSION  # one process need not load TLS

            self.setup.require_same({"the version of torchdec's protocol": VERSION, **settings})
        if then is not None:
            then(self.setup)
        return True

    def join(self, participant: Participant) -> None:
        """Have a participant that was admitted carried over to every group from now on."""

    def obstacle(self, to_change: Callable[[], str | None]) -> str | None:
        """What keeps a method from this run, given what would keep it from a change of members."""
        return to_change() if self._plays_faults else None

    def is_restart(self, has_unfinished_run: bool) -> bool:
        """Whether a run that has not ended goes on unasked. torchrun tells of restarts itself."""
        return False

    # Steps and collectives

    def step(self, participant: Participant, take: Callable[[], T]) -> T | None:
        """Take a step, and regroup if contact was lost in it. None if the step is not its turn."""
        return take()

    def meet(self, kind: str, collective: Collective[T]) -> T:
        """A collective between steps. It is held again after a fault, so it must change nothing."""
        return collective(self.setup)

    def mean(self, rows: Tensor) -> Tensor:
        """The mean over the agents of [local agents, size], in the set-up or later."""
        return self.setup.mean(rows)

    def reconcile(self) -> bool:
        """Have the agents compare their states, after one was loaded. False if that must wait."""
        return True

    def metrics(self) -> dict[str, int]:
        """What is worth logging about the members."""
        return {}

    def refusals(self) -> dict[int, str]:
        """Why agents have left, where they refused something and said so."""
        return {}

    # For a caller that runs the same loop on all agents, as the trainer does

    def recall_late_agents(self, agents: Sequence[int]) -> None:
        """Say without whom the run took its first step, which may be older than this process."""

    def drive(self, on_group: Callable[[], None], on_leaving: Callable[[], None]) -> None:
        """Say that all steps will be taken inside `run`, which is to call these.

        Args:
            on_group: Called on all members after each regrouping.
            on_leaving: Called if this agent has to stop while the others may go on.
        """

    def run(self, train: Callable[[], T], should_stop: Callable[[], bool]) -> T | None:
        """What `train` returns. It begins anew in each group; None if it `should_stop` between."""
        return train()

    def expect_simulated_faults(self, come_in_time: bool) -> None:
        if self.setup.size > 1:
            raise InputError("deaths and returns are for the simulator in one process; among several, kill one")
        self._plays_faults = come_in_time

    def simulate(self, live: list[int]) -> Members:
        """Go on with these agents alone, in one process."""
        members = Members(None, len(live), self.setup.timeout.total_seconds(), live=live)
        self.setup = self.cohort = self.unjoined = members
        return members
