"""How many rows each agent has, and the weights that make all rows count equally."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar
from weakref import WeakSet

import torch

from torchdec.network.transport.members import Members

T = TypeVar("T")

_weightings: WeakSet[Weighting] = WeakSet()  # of all networks in this process


class Shares:
    """The agents' shares of one data set.

    Attributes:
        owner: The weighting of the network that it was divided on.
        rows: By agent; 0 for one that has not told its number.
        counts_rows: Whether rows count equally. Else agents do.
        number: Its place among the owner's data sets of which each agent has its own.
        open_passes: How many passes over it have begun and not ended.
        has_epochs: Whether it is shuffled anew for each epoch, as training data are.
        awaits_step: Whether it has been read since any network last stepped on it.
    """

    def __init__(self, owner: Weighting, rows: Sequence[int], counts_rows: bool = True) -> None:
        self.owner, self.rows, self.counts_rows = owner, list(rows), counts_rows
        self.number: int | None = None
        self.open_passes = 0
        self.has_epochs = self.awaits_step = False

    def reading(self, items: Iterable[T]) -> Iterator[T]:
        """A pass, which all networks of the same agents see. What is read without gradients is no training data."""
        watchers = [each for each in _weightings if each.agents == self.owner.agents]
        self.open_passes += 1
        try:
            for item in items:
                if torch.is_grad_enabled():
                    self.awaits_step = True
                    for weighting in watchers:
                        weighting.recent[self] = True
                yield item
        finally:
            self.open_passes -= 1


class Weighting:
    """Finds the data set that a network trains on, and its agents' weights.

    Args:
        agents: The number of all agents, and the range of this process's.
        announce: Has the members regroup, whereupon each learns the others' `note`.

    Attributes:
        training: The shares that the steps' batches come from.
        recent: Those that were added or read since the last step, and whether they were read.
        note: Pairs of a data set's number and this agent's rows, where the set-up has other rows or none.
        noted_rows: What all agents have noted, by the data set's number and the agent.
    """

    def __init__(self, members: Members, agents: tuple[int, range], announce: Callable[[], None]) -> None:
        self.agents, self._announce = agents, announce
        self.training: Shares | None = None
        self.recent: dict[Shares, bool] = {}
        self.note: list[int] = []
        self._own_data_sets, self._is_told = 0, False
        self.begin(members, [])
        _weightings.add(self)

    def begin(self, members: Members, notes: Sequence[list[int]]) -> None:
        """Go on with these members, and what each has noted."""
        self._members = members
        self.noted_rows = {
            (number, members.live[rank]): rows
            for rank, note in enumerate(notes)
            for number, rows in zip(note[::2], note[1::2], strict=True)
        }
        self._weights: tuple[Shares | None, list[float] | None] = None, None

    def add(self, rows: Sequence[int], counts_rows: bool = True, own_rows: int | None = None) -> Shares:
        """A new data set. `own_rows` is given where each agent has its own, and may have come late with it."""
        shares = Shares(self, rows, counts_rows)
        self.recent[shares] = False
        if own_rows is not None:
            shares.number, agent = self._own_data_sets, self._members.numbers[0]
            self._own_data_sets += 1
            if shares.rows[agent] != own_rows:
                shares.rows[agent] = own_rows
                self.note += shares.number, own_rows
                self._announce()
        return shares

    def resume(self, rows: Sequence[int]) -> None:
        """Go by the rows of a saved state, until a data set takes over."""
        self.training = Shares(self, rows)

    def train_on(self, shares: Shares) -> None:
        """For a tool that knows which loader it trains on. No other data set takes over."""
        self.training, self._is_told = shares, True

    def likeliest(self) -> Shares | None:
        """What a first step would train on. A validation pass has ended by then, or is the smaller one."""
        if self._is_told:
            return self.training

        def likelihood(shares: Shares) -> tuple[bool, bool, bool, int]:
            was_read = self.recent[shares]
            return was_read and shares.open_passes > 0, was_read and shares.has_epochs, was_read, sum(shares.rows)

        # Another network's data set may be that of a run which has ended.
        in_use = (each for each in self.recent if each.owner is self or each.open_passes or each.awaits_step)
        return max(in_use, key=likelihood, default=self.training)

    def before_step(self, is_first: bool) -> None:
        """After the first step, another data set takes over only within a pass over it, or if it has epochs.

        A pass ends before its first step if it is one batch, or if a loader's workers fetch all of it ahead.
        """
        if not self.recent:
            return
        if not is_first:
            self.recent = {
                shares: True
                for shares, was_read in self.recent.items()
                if was_read and (shares.open_passes or shares.has_epochs or shares is self.training)
            }
        self.training = self.likeliest()
        self.recent.clear()
        if self.training is not None:
            self.training.awaits_step = False

    def weights(self, shares: Shares | None) -> list[float] | None:
        """Each local agent's rows over the mean of the live agents'; None if all count the same."""
        if self._weights[0] is not shares:
            self._weights = shares, self._weights_of(self.rows_of(shares))
        return self._weights[1]

    def rows_of(self, shares: Shares | None) -> list[int] | None:
        """By agent, as far as they are known; None if agents count equally."""
        if shares is None or not shares.counts_rows:
            return None
        rows = shares.rows.copy()
        for (number, agent), told in shares.owner.noted_rows.items():
            if number == shares.number:
                rows[agent] = told
        return rows

    def _weights_of(self, rows: list[int] | None) -> list[float] | None:
        if rows is None:
            return None
        known = [rows[agent] for agent in self._members.live if rows[agent]]
        if len(set(known)) <= 1:
            return None
        mean = sum(known) / len(known)
        return [rows[agent] / mean for agent in self._members.numbers]
