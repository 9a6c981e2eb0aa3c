"""Batches whose size follows an agent's speed."""

from collections import deque
from collections.abc import Iterator

from torch.utils import data

from torchdec._utils.errors import InputError, integer
from torchdec.data._sampler import Sampler


class AdaptiveBatches(data.Sampler[list[int]]):
    """A DataLoader's `batch_sampler` that gives a slow agent smaller batches, so that nobody waits for it.

    Take the mean of a batch's losses, and each agent's data keeps its weight. All agents have
    equally many batches in an epoch. The rows that an agent did not get to come first in the next.

    Args:
        sampler: A `torchdec.Sampler` on the optimizer's network.
        batch_size: That of the quickest agent. A slow one gets at least a sixteenth, and two rows.

    Example:
        >>> rows = torch.utils.data.TensorDataset(torch.randn(10, 3))
        >>> batches = AdaptiveBatches(torchdec.Sampler(rows, Network()), 4)
        >>> [len(x) for (x,) in torch.utils.data.DataLoader(rows, batch_sampler=batches)]
        [4, 4, 2]

    This is the rule of Malenia SGD, by Tyurin and Richtárik: https://arxiv.org/abs/2305.12387
    """

    def __init__(self, sampler: Sampler, batch_size: int) -> None:
        if not isinstance(sampler, Sampler):
            raise InputError(f"AdaptiveBatches takes a torchdec.Sampler, got a {type(sampler).__name__}")
        self.sampler, self.batch_size = sampler, integer("batch_size", batch_size)
        self._pace, self._agents = sampler._pace_and_agents()  # noqa: SLF001
        if batch_size % self._agents:
            raise InputError(f"batch_size={batch_size} does not divide among {self._agents} local agents")
        self._rows: deque[int] = deque()

    def __len__(self) -> int:
        return -(-len(self.sampler) // self.batch_size)

    def __iter__(self) -> Iterator[list[int]]:
        return self.sampler._reading(self._batches())  # noqa: SLF001

    def _batches(self) -> Iterator[list[int]]:
        pace, agents = self._pace, self._agents
        full, began, lag = self.batch_size // agents, pace.steps, 0
        for start in range(0, len(self.sampler), self.batch_size):
            lag += pace.steps == began  # a loader's workers are given so many batches ahead
            most = (len(self.sampler) - start) // agents
            count = agents * min(pace.batch_size(full, lag), most)
            if len(self._rows) < count:
                self._rows.extend(self.sampler)
            yield [self._rows.popleft() for _ in range(count)]
