"""One gloo group of live agents, whose waits can be broken off."""

from __future__ import annotations

import contextlib
import itertools
import json
import queue
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchdec.network.transport import pieces, received
from torchdec.network.transport.errors import ContactLost, loss_of_contact
from torchdec.network.transport.members import Members, Reduction, Work
from torchdec.network.transport.waiting import waiting

if TYPE_CHECKING:
    from torchdec.network.transport.members import Options

T = TypeVar("T")

_BREAKING_TAG, _SUBGROUP_TAG, _GATHERING_TAG, _FIRST_TAG = range(4)
_FIRST_BYTES = 2048  # of a gathered value, which travel before its length is known
_Receive = tuple[Tensor, Work]


class Watch(NamedTuple):
    """What a group tells its membership, with a cause, and what it asks of it about some agents."""

    on_loss: Callable[[ElasticGroup, str], None]
    on_stall: Callable[[ElasticGroup, str], None]
    silent_since: Callable[[Sequence[int]], float]


class Alone(Members):
    """An agent outside any group. Its collectives are the identity, and so is its mixing."""

    cut_off = True

    def __init__(self, agent: int, timeout: float) -> None:
        super().__init__(None, 1, timeout, live=[agent])


class ElasticGroup(Members):
    """A gloo group beside torch's default one, with one agent a process.

    Closing gloo's connections ends a wait only if its message has not begun to travel. So all waits
    are left to a thread, which can be abandoned. That then ends when gloo times it out.

    Over links, a wait is given up once no byte has moved between any two members for `timeout`.

    Attributes:
        waits: How many have been begun.
        is_waiting: Whether the script is in one.
    """

    sends_from_host = True

    def __init__(self, live: list[int], agent: int, timeout: float, watch: Watch, is_linked: bool) -> None:
        super().__init__(None, len(live), timeout, live=live, place=(live.index(agent), len(live)))
        self.piece_bytes = 0 if is_linked else None  # a link paces itself, and pieces would leave it idle
        self.waits, self.is_waiting = 0, False
        self._watch, self._is_linked = watch, is_linked
        self._tags = itertools.count(_FIRST_TAG)
        self._jobs: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._outcomes: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
        self._waiter = threading.Thread(target=self._serve, daemon=True)
        self._closer = threading.Thread(target=self._close, daemon=True)
        self._breaking = threading.Lock()
        self._heads: defaultdict[int, deque[_Receive]] = defaultdict(deque)

    def connect(self, opening: Callable[[], dist.ProcessGroupGloo]) -> None:
        def open_group() -> None:
            group = opening()
            with self._breaking:
                self.process_group = None if self.cut_off else group

        if self.size > 1:
            self._waiter.start()
            with self.unhurried():  # connecting has a limit of its own
                self.wait(open_group)

    def break_off(self) -> None:
        """End all waits, now and from now on. Any thread may call this."""
        with self._breaking:
            if self.cut_off:
                return
            self.cut_off = True
            try:
                self._closer.start()
            except RuntimeError:  # Python is ending
                self._close()
            self._outcomes.put(ContactLost("the group has ended"))

    def until_closed(self, *, with_waiter: bool = False) -> None:
        """Wait for `break_off` to take effect. Until then gloo may use the messages' buffers."""
        if self._closer.is_alive():
            self._closer.join()
        if with_waiter and self._waiter.is_alive():
            self._waiter.join(0.5)

    def gather(self, value: T) -> list[T]:
        return self.gather_among(range(self.size), value)

    def gather_among(self, ranks: Sequence[int], value: T) -> list[T]:
        """Straight from each to each: one hop, where gloo's all-reduce takes two for each member."""
        text = json.dumps(value).encode()
        own = len(text).to_bytes(8, "big") + text
        head, tail = own[:_FIRST_BYTES].ljust(_FIRST_BYTES), own[_FIRST_BYTES:]
        others = [rank for rank in ranks if rank != self.rank]
        with self.talking_to(None):
            first = self._exchange(head, _GATHERING_TAG, others, {rank: self._next_head(rank) for rank in others})
            ends = {rank: 8 + self._length_in(part, rank) for rank, part in first.items()}
            lengths = {rank: ends[rank] - _FIRST_BYTES for rank in others}
            tails = {rank: self._receive(n, rank, _SUBGROUP_TAG) for rank, n in lengths.items() if n > 0}
            rest = self._exchange(tail, _SUBGROUP_TAG, others, tails)
        texts = {rank: (first[rank] + rest.get(rank, b""))[8 : ends[rank]] for rank in ranks}
        return [received.parsed(text, self.name_of(rank)) for rank, text in texts.items()]

    def among(self, ranks: Sequence[int]) -> Members:
        return self if len(ranks) == self.size else _Subgroup(self, sorted(ranks))

    def count_among(self, global_ranks: Iterable[int]) -> int:
        return 1  # torch's default group is at most that of this agent's own processes

    def backend(self, device: torch.device) -> str | None:
        return "gloo" if device.type == "cpu" else None

    def new_tag(self) -> int:
        return next(self._tags)

    def post(self, tensor: Tensor, peer: int, tag: int, *, outward: bool) -> Work:
        group = self._group()
        begin = group.send if outward else group.recv
        if self._is_linked:
            return pieces.InPieces(tensor, lambda piece: begin([piece], peer, tag))
        return begin([tensor], peer, tag)

    def wait(self, blocking: Callable[[], object]) -> None:
        if self.cut_off:
            raise ContactLost("the group has ended")
        self._jobs.put(blocking)
        self.waits, self.is_waiting = self.waits + 1, True
        try:
            with waiting:
                outcome = self._outcome_unless_silent() if self._is_linked else self._outcomes.get()
        except BaseException:  # such as Ctrl-C, after which an outcome would meet the wrong wait
            self._watch.on_loss(self, "it was interrupted")
            raise
        finally:
            self.is_waiting = False
        try:
            if outcome is not None:
                raise outcome
        finally:
            del outcome  # else its traceback makes a cycle that keeps the group's socket and thread

    def lose_contact(self, error: Exception) -> None:
        self._watch.on_loss(self, str(error))

    @contextlib.contextmanager
    def talking_to(self, rank: int | None) -> Iterator[None]:
        try:
            yield
        except ContactLost:
            raise
        except RuntimeError as error:
            loss = loss_of_contact(error)
            if not (self.cut_off or loss or "gloo/transport" in str(error)):
                raise
            cause = f"{self.name_of(rank)} has closed its connection"
            if loss == "silent":
                cause = f"{self.name_of(rank)} gave no answer in time (timeout={self.timeout.total_seconds():g})"
                self._watch.on_stall(self, cause)
            raise ContactLost(cause) from None

    def _outcome_unless_silent(self) -> BaseException | None:
        began, seconds = time.monotonic(), self.timeout.total_seconds()
        left = seconds
        while left > 0:
            with contextlib.suppress(queue.Empty):
                return self._outcomes.get(timeout=left)
            left = max(began, self._watch.silent_since(self.live)) + seconds - time.monotonic()
        cause = f"no member has sent anything for {seconds:g} s (timeout), so one is slow or hangs"
        self._watch.on_stall(self, cause)
        return ContactLost(cause)

    def _collective(self, name: str, tensor: Tensor, options: Options) -> None:
        options.timeout = self.timeout
        if self._is_linked and tensor.nbytes > pieces.PIECE_BYTES:
            self.gather_among(range(self.size), None)  # from here on, the pieces follow each other closely
            options.timeout = max(self.timeout, pieces.FOR_A_PIECE * self.size)
        elif self._is_linked:
            options.timeout = max(self.timeout, pieces.TO_BEGIN)
        carried = _copy_on_cpu(tensor)  # a collective that breaks off leaves partial sums
        with self.talking_to(None):
            self.wait(getattr(self._group(), name)([carried], options).wait)
        tensor.copy_(carried)

    def _length_in(self, head: bytes, rank: int) -> int:
        return received.checked_length(int.from_bytes(head[:8], "big"), received.MOST_JSON_BYTES, self.name_of(rank))

    def _receive(self, length: int, rank: int, tag: int) -> _Receive:
        room = torch.empty(length, dtype=torch.uint8)
        return room, self.post(room, rank, tag, outward=False)

    def _next_head(self, rank: int) -> _Receive:
        """The one after it is posted too. So no sender waits, and a gather takes a one-way delay."""
        heads = self._heads[rank]
        while len(heads) < 2:
            heads.append(self._receive(_FIRST_BYTES, rank, _GATHERING_TAG))
        return heads.popleft()

    def _exchange(self, own: bytes, tag: int, others: list[int], inbox: dict[int, _Receive]) -> dict[int, bytes]:
        """Give the others the same bytes, if there are any, and wait for theirs."""
        works = [work for _, work in inbox.values()]
        if own:
            message = torch.frombuffer(bytearray(own), dtype=torch.uint8)
            works += [self.post(message, rank, tag, outward=True) for rank in others]
        if works:
            self.wait(lambda: [work.wait(self.timeout) for work in works])
        return {self.rank: own} | {rank: room.numpy().tobytes() for rank, (room, _) in inbox.items()}

    def _close(self) -> None:
        """A wait that times out closes all connections, unless its own peer's is closed already."""
        group, self.process_group = self.process_group, None
        for peer in range(self.size) if group is not None else ():
            with contextlib.suppress(RuntimeError):
                if peer != self.rank:
                    group.recv([torch.zeros(1)], peer, _BREAKING_TAG).wait(timedelta(milliseconds=1))
        heads, self._heads = self._heads, defaultdict(deque)
        self._jobs.put(partial(id, (heads, group)))  # its destructor may wait too, so the waiter drops it
        del heads, group
        self._jobs.put(None)

    def _group(self) -> dist.ProcessGroup:
        group = self.process_group
        if group is None or self.cut_off:
            raise ContactLost("the group has ended")
        return group

    def _serve(self) -> None:
        while (job := self._jobs.get()) is not None:
            try:
                job()
            except BaseException as error:
                self._outcomes.put(error.with_traceback(None))
            else:
                self._outcomes.put(None)
            del job


class _Subgroup(Members):
    """Some members of a group, whose collectives need nothing from the others."""

    def __init__(self, whole: ElasticGroup, ranks: list[int]) -> None:
        live, place = [whole.live[rank] for rank in ranks], (ranks.index(whole.rank), len(ranks))
        super().__init__(None, len(ranks), whole.timeout.total_seconds(), live=live, place=place)
        self._whole, self._ranks = whole, ranks

    def gather(self, value: T) -> list[T]:
        return self._whole.gather_among(self._ranks, value)

    @contextlib.contextmanager
    def unhurried(self, seconds: float = 86_400.0) -> Iterator[None]:
        with super().unhurried(seconds), self._whole.unhurried(seconds):
            yield

    def broadcast(self, tensor: Tensor, root: int = 0) -> Tensor:
        carried = _copy_on_cpu(tensor)
        for rank in range(self.size):
            if rank != self.rank and root in (rank, self.rank):
                self._pass(carried, rank, outward=self.rank == root)
        return tensor.copy_(carried)

    def _reduce(self, tensor: Tensor, reduction: Reduction) -> Tensor:
        total = _copy_on_cpu(tensor)
        if self.rank:
            self._pass(total, 0, outward=True)
        for rank in range(1, self.size) if not self.rank else ():
            self._pass(part := torch.empty_like(total), rank, outward=False)
            total = total + part if reduction == "SUM" else torch.maximum(total, part)
        return tensor.copy_(self.broadcast(total))

    def _pass(self, tensor: Tensor, rank: int, *, outward: bool) -> None:
        whole, peer = self._whole, self._ranks[rank]
        with whole.talking_to(peer):
            work = whole.post(tensor, peer, _SUBGROUP_TAG, outward=outward)
            whole.wait(partial(work.wait, self.timeout))


def _copy_on_cpu(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
