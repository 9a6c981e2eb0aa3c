"""A sampler that gives each agent its share of a user's Dataset."""

from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch.utils import data

from torchdec._utils.errors import InputError, integer, one_of, switch
from torchdec._utils.random import generator
from torchdec.data import _partitions
from torchdec.data._data import as_labels

T = TypeVar("T")


class _Shares(Protocol):
    has_epochs: bool

    def reading(self, items: Iterable[T]) -> Iterator[T]: ...


class _Weighting(Protocol):
    def add(self, rows: Sequence[int], counts_rows: bool, own_rows: int | None) -> _Shares: ...


class _Pace(Protocol):
    steps: int

    def batch_size(self, full: int, lag: int) -> int: ...


class _Agents(Protocol):
    """What the sampler needs to know of a network."""

    @property
    def agents(self) -> int: ...

    @property
    def local_agents(self) -> range: ...

    @property
    def pace(self) -> _Pace: ...

    @property
    def weighting(self) -> _Weighting: ...

    def agree(self, kind: str, collective: Callable[[Any], T]) -> T: ...


class Sampler(data.Sampler[int]):
    """This process's share of a map-style Dataset, equally long on every agent.

    Agents with fewer rows than the largest share repeat some, so all take the same number of steps
    and no row is dropped. The optimizers that train on it weigh each agent by its rows, so take
    the plain mean of a batch's losses. With n local agents, index k of the stream belongs to local
    agent k % n: load batches of `b * n` and pass them through `stack`.

    Args:
        dataset: the whole data set, the same everywhere; with partition="local", this agent's own.
        network: the agents among which to divide it.
        partition: "iid", "dirichlet" or "shards". "local" only evens the epochs of agents that
            each have a data set of their own, and all of them must build it together.
        weight: what counts equally in the objective: "rows", as in central training, or "agents".
        labels: one a row. By default `dataset.targets`, `.labels`, or each item's second element.
        alpha: the Dirichlet concentration; the smaller, the stronger the skew.
        shards: the number of label-sorted shards an agent gets.
        shuffle: whether to visit rows in a random order, which `set_epoch` changes.
        seed: fixes the shares and the orders. It must be the same in every process.
        within: the process group, or the mesh of one axis, of this agent's processes under DDP or
            FSDP2. They then take the agent's rows in turn.
    """

    _turn, _processes = 0, 1  # for pickles of the first release
    _pace: _Pace | None = None
    _sizes: _Shares | None = None

    def __init__(
        self,
        dataset: Any,
        network: _Agents,
        *,
        partition: str = "iid",
        weight: str = "rows",
        labels: Sized | None = None,
        alpha: float = 0.5,
        shards: int = 2,
        shuffle: bool = True,
        seed: int = 0,
        within: object = None,
    ) -> None:
        one_of("partition", partition, ("iid", "dirichlet", "shards", "local"))
        one_of("weight", weight, ("rows", "agents"))
        if isinstance(dataset, data.IterableDataset) or not hasattr(dataset, "__len__"):
            raise InputError(f"Sampler needs a map-style Dataset with a length, got {type(dataset).__name__}")
        self._seed = integer("seed", seed, least=0)
        self._shuffle = switch("shuffle", shuffle)
        self._epoch = 0
        if labels is not None and len(labels) != len(dataset):
            raise InputError(f"the data set has {len(dataset):,} rows, but there are {len(labels):,} labels")
        if partition == "local":
            shares = [np.arange(len(dataset))] * network.agents
        elif partition == "iid":
            shares = _partitions.iid(dataset, network.agents, seed=seed)
        elif partition == "dirichlet":
            shares = _partitions.dirichlet(_labels_of(dataset, labels), network.agents, seed=seed, alpha=alpha)
        else:
            shares = _partitions.shards(_labels_of(dataset, labels), network.agents, seed=seed, per_agent=shards)
        self._turn, self._processes = _place_in(within)
        if self._processes > 1 and len(network.local_agents) > 1:
            raise InputError("within= divides one agent among processes, but this process holds several agents")
        own_rows = len(dataset) if partition == "local" else None
        sizes = list(map(len, shares)) if own_rows is None else _sizes_of_own_data(own_rows, weight, network)
        self._length = -(-max(sizes) // self._processes) * self._processes
        self._shares = {agent: shares[agent] for agent in network.local_agents}
        self._pace = getattr(network, "pace", None)
        if hasattr(network, "weighting"):
            self._sizes = network.weighting.add(sizes, weight == "rows", own_rows)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_pace": None, "_sizes": None}  # which belong to this process's network

    def __len__(self) -> int:
        return self._length // self._processes * len(self._shares)

    def __iter__(self) -> Iterator[int]:
        streams = []
        for agent, rows in self._shares.items():
            passes = np.tile(rows, (-(-self._length // len(rows)), 1))
            if self._shuffle:
                passes = generator(self._seed, "sampler", agent, self._epoch).permuted(passes, axis=1)
            streams.append(passes.ravel()[self._turn : self._length : self._processes])
        return self._reading(np.stack(streams, axis=1).ravel().tolist())

    def set_epoch(self, epoch: int) -> None:
        """Choose the order for this epoch. The rows that an agent holds never change."""
        self._epoch = integer("epoch", epoch, least=0)
        if self._sizes is not None:
            self._sizes.has_epochs = self._shuffle

    def _reading(self, items: Iterable[T]) -> Iterator[T]:
        """The network sees the pass, and so knows which of several samplers it trains on."""
        return iter(items) if self._sizes is None else self._sizes.reading(items)

    def _pace_and_agents(self) -> tuple[_Pace, int]:
        if self._pace is None:
            raise InputError("a copy of a Sampler has no network; build the Sampler in the process that trains")
        return self._pace, len(self._shares)

    def stack(self, batch: torch.Tensor) -> torch.Tensor:
        """Reshape a loaded tensor from [b * local agents, ...] to [local agents, b, ...]."""
        agents = len(self._shares)
        if not isinstance(batch, torch.Tensor):
            raise InputError(f"stack takes one tensor, got {type(batch).__name__}; call it on each part of a batch")
        if len(batch) % agents:
            raise InputError(
                f"a batch of {len(batch)} rows does not divide among {agents} local agents; "
                f"make batch_size a multiple of {agents}"
            )
        return batch.unflatten(0, (-1, agents)).transpose(0, 1).contiguous()


def _sizes_of_own_data(rows: int, weight: str, network: _Agents) -> list[int]:
    """By agent, with 0 for one that is not there. An agent that joins later is told the agreed sizes."""
    if len(network.local_agents) > 1:
        raise InputError("partition='local' takes one agent's rows, but this process holds several agents")
    own = network.local_agents[0], rows, weight
    everyone = [own, *network.agree("the sizes of the data sets", lambda members: members.gather(own))]
    if not all(size for _, size, _ in everyone):
        raise InputError("an agent's data set is empty")
    if any(theirs != weight for _, _, theirs in everyone):
        raise InputError("the agents differ in the Sampler's weight: some count rows, and others agents")
    sizes = {agent: size for agent, size, _ in everyone[1:]}
    return [sizes.get(agent, 0) for agent in range(network.agents)]


def _place_in(within: object) -> tuple[int, int]:
    if within is None:
        return 0, 1
    group = within.get_group() if hasattr(within, "get_group") else within
    if not isinstance(group, torch.distributed.ProcessGroup):
        raise InputError(f"within must be the process group or the mesh of this agent's processes, got {within!r}")
    return group.rank(), group.size()


def _stored_labels(dataset: object) -> np.ndarray | None:
    """The labels, if the data set can give them without loading its items."""
    if isinstance(dataset, data.Subset):
        whole = _stored_labels(dataset.dataset)
        return None if whole is None else whole[np.asarray(dataset.indices, dtype=np.int64)]
    if isinstance(dataset, data.TensorDataset) and len(dataset.tensors) > 1:
        return as_labels(dataset.tensors[1])
    for name in ("targets", "labels"):
        stored = getattr(dataset, name, None)
        if isinstance(stored, Sized) and isinstance(dataset, Sized) and len(stored) == len(dataset):
            return as_labels(stored)
    return None


def _labels_of(dataset: Any, given: Sized | None) -> Sized:
    if (stored := _stored_labels(dataset) if given is None else given) is not None:
        return stored
    labels = []
    for row in range(len(dataset)):
        item = dataset[row]
        if not isinstance(item, tuple | list) or len(item) < 2:
            raise InputError("the data set's items are not (input, label) pairs; pass labels=... to the Sampler")
        labels.append(item[1].tolist() if isinstance(item[1], torch.Tensor) else item[1])
    return as_labels(labels)
