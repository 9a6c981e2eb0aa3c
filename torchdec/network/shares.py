"""How many rows each agent has, and the weights that make all rows count equally."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

import torch

from torchdec.network.transport.members import Members

T = TypeVar("T")


class Shares:
    """The agents' shares of one data set.

    Attributes:
        rows: By agent; 0 for one that has not told its number.
        counts_rows: Whether rows count equally. Else agents do.
        number: Its place among the data sets of which each agent has its own.
        open_passes: How many passes over it have begun and not ended.
    """

    def __init__(self, rows: Sequence[int], counts_rows: bool = True) -> None:
        self.rows, self.counts_rows = list(rows), counts_rows
        self.number: int | None = None
        self.open_passes = 0
        self.weightings: list[Weighting] = []

    def reading(self, items: Iterable[T]) -> Iterator[T]:
        """A pass over its rows or batches. What is read without gradients is no training data."""
        self.open_passes += 1
        try:
            for item in items:
                if torch.is_grad_enabled():
                    for weighting in self.weightings:
                        weighting.recent[self] = True
                yield item
        finally:
            self.open_passes -= 1


class Weighting:
    """Finds the data set that a network trains on, and its agents' weights.

    Args:
        announce: Has the members regroup, whereupon each learns the others' `note`.

    Attributes:
        training: The shares that the steps' batches come from.
        recent: Those that were added or read since the last step, and whether they were read.
        note: Pairs of a data set's number and this agent's rows, where the set-up has other rows or none.
    """

    def __init__(self, members: Members, announce: Callable[[], None]) -> None:
        self._announce = announce
        self.training: Shares | None = None
        self.recent: dict[Shares, bool] = {}
        self.note: list[int] = []
        self._own_data_sets, self._is_told = 0, False
        self.begin(members, [])

    def begin(self, members: Members, notes: Sequence[list[int]]) -> None:
        """Go on with these members, and what each has noted."""
        self._members = members
        self._told = {
            (number, members.live[rank]): rows
            for rank, note in enumerate(notes)
            for number, rows in zip(note[::2], note[1::2], strict=True)
        }
        self._weights: tuple[Shares | None, list[float] | None] = None, None

    def add(self, rows: Sequence[int], counts_rows: bool = True, own_rows: int | None = None) -> Shares:
        """A new data set. `own_rows` is given where each agent has its own, and may have come late with it."""
        self.watch(shares := Shares(rows, counts_rows))
        if own_rows is not None:
            shares.number, agent = self._own_data_sets, self._members.numbers[0]
            self._own_data_sets += 1
            if shares.rows[agent] != own_rows:
                shares.rows[agent] = own_rows
                self.note += shares.number, own_rows
                self._announce()
        return shares

    def resume(self, rows: Sequence[int]) -> None:
        """Go by the rows of a saved state, until a step falls within a pass over a data set."""
        self.training = Shares(rows)

    def train_on(self, shares: Shares) -> None:
        """For a tool that knows which loader it trains on. No other data set takes over."""
        self.training, self._is_told = shares, True

    def watch(self, shares: Shares) -> None:
        if self not in shares.weightings:
            shares.weightings.append(self)
            self.recent[shares] = False

    def likeliest(self) -> Shares | None:
        """What a first step would train on. A validation pass has ended by then, or is the smaller one."""
        if self._is_told:
            return self.training

        def likelihood(shares: Shares) -> tuple[bool, bool, int]:
            was_read = self.recent[shares]
            return was_read and shares.open_passes > 0, was_read, sum(shares.rows)

        return max(self.recent, key=likelihood, default=self.training)

    def before_step(self, is_first: bool) -> None:
        """After the first step, another data set takes over only if a step falls within a pass over it."""
        if not self.recent:
            return
        if not is_first:
            self.recent = {
                shares: True
                for shares, was_read in self.recent.items()
                if was_read and (shares.open_passes or shares is self.training)
            }
        self.training = self.likeliest()
        self.recent.clear()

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
        for (number, agent), told in self._told.items():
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
