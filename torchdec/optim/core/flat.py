"""Parameters as one flat matrix with a row for each local agent."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from torchdec._utils.errors import InputError
from torchdec._utils.tensors import is_sharded, local, memory_order

_ALIGNMENT = 16  # bytes, as Inductor assumes of every parameter
_LEAST_PADDED = 4096  # numbers in a parameter, from which padding beats a copy at each step

#: A parameter's first column, the one past its last, and its axes in the order of its memory.
Place = tuple[int, int, list[int]]


class Flat:
    """The layout of some parameters in [local agents, size], in at least float32, and the values `x`.

    Where strides, dtype and alignment allow, a parameter is moved into `x`, so nothing is copied. It
    gets a storage of its own over that memory, or whatever saves a model would take it for tied. A
    parameter that is sharded, or whose storage was replaced since, is copied in and out instead.

    With `pads`, up to three zeros stand before a large parameter that would else not be aligned.
    """

    def __init__(self, params: Sequence[Tensor], agents: int, stacked: bool, pads: bool = False) -> None:
        self.params, self.stacked = list(params), stacked
        self._kinds = [(p.shape, p.dtype, p.device) for p in params]
        self._shapes = [local(p).shape for p in params]
        if not params:
            raise InputError("no parameter requires a gradient, so there is nothing to train")
        if len(devices := {str(p.device) for p in params}) > 1:
            raise InputError(f"the parameters must be on one device, but are on {' and '.join(sorted(devices))}")
        dtype = torch.float64 if any(p.dtype == torch.float64 for p in params) else torch.float32
        self._places, size = [], 0
        for p, shape in zip(params, self._shapes, strict=True):
            count = shape.numel() // agents
            if pads and count >= _LEAST_PADDED:
                size += -size % (_ALIGNMENT // dtype.itemsize)
            self._places.append((size, size + count, memory_order(p, stacked)))
            size += count
        self._numbers = sum(stop - start for start, stop, _ in self._places)
        self._views: dict[int, tuple[Tensor, list[Tensor]]] = {}
        self.index = {p: k for k, p in enumerate(params)}
        self.x = torch.empty(1, 1, dtype=dtype, device=params[0].device).expand(agents, size)
        self._take_values()

    def _take_values(self) -> None:
        self.x = self.x.new_zeros(self.x.shape)
        self._own = self.views(self.x)
        self._addresses = [view.data_ptr() if view.numel() else None for view in self._own]
        for p, view in zip(self.params, self._own, strict=True):
            view.copy_(local(p.detach()))
            if _can_move(p, view):
                p.data = _with_own_storage(view)

    def unpadded(self, rows: Tensor) -> Tensor:
        if self._numbers == rows.shape[1]:
            return rows
        return torch.cat([rows[:, start:stop] for start, stop, _ in self._places], 1)

    def padded(self, rows: Tensor) -> Tensor:
        """Unpadded rows in this layout. Any others are returned as they are."""
        if rows.shape[1] != self._numbers or self._numbers == self.x.shape[1]:
            return rows
        result, first = rows.new_zeros(len(rows), self.x.shape[1]), 0
        for start, stop, _ in self._places:
            result[:, start:stop] = rows[:, first : first + stop - start]
            first += stop - start
        return result

    def views(self, buffer: Tensor) -> list[Tensor]:
        """The parts of a long-lived [local agents, size] buffer, each shaped as its parameter."""
        if id(buffer) not in self._views:
            self._views[id(buffer)] = buffer, self.split(buffer, self._places_in_vectors())
        return self._views[id(buffer)][1]

    def _places_in_vectors(self) -> list[Place]:
        return self._places

    def split(self, buffer: Tensor, places: Sequence[Place] = ()) -> list[Tensor]:
        views = []
        for (start, stop, order), shape in zip(places or self._places, self._shapes, strict=True):
            shape = shape[1:] if self.stacked else shape
            view = buffer[:, start:stop].view(len(buffer), *(shape[axis] for axis in order))
            view = view.permute(0, *(1 + order.index(axis) for axis in range(len(order))))
            views.append(view if self.stacked else view[0])
        return views

    def with_axis(self, view: Tensor) -> Tensor:
        return view if self.stacked else view[None]

    def in_memory_order(self, param: Tensor, tensor: Tensor) -> Tensor:
        """A tensor shaped as `param`, as [local agents, its axes in the order of the layout]."""
        order = self._places[self.index[param]][2]
        return self.with_axis(local(tensor)).permute(0, *(1 + axis for axis in order))

    def stand_in(self, param: Tensor) -> Tensor:
        """What holds a parameter's values, [local agents, ...], between `gather` and `scatter`."""
        return self.with_axis(self._own[self.index[param]])

    def values(self) -> Tensor:
        """The parameters' values as [local agents, size]. Do not change them."""
        with torch.no_grad():
            return self.gather()

    def is_finite(self) -> bool:
        return bool(self.x.sum().isfinite())

    def columns(self, params: Iterable[Tensor]) -> slice:
        """The columns that these consecutive parameters take."""
        places = [self._places[self.index[p]] for p in params if p in self.index]
        return slice(places[0][0], places[-1][1]) if places else slice(0, 0)

    def is_current(self) -> bool:
        """Whether the parameters' shapes, dtypes and devices are still those of the layout."""
        return self._kinds == [(p.shape, p.dtype, p.device) for p in self.params]

    def has_its_shapes(self) -> bool:
        """Whether values can still be copied to and from the parameters, wherever those are."""
        return all(p.shape == shape for p, (shape, _, _) in zip(self.params, self._kinds, strict=True))

    def gather(self) -> Tensor:
        """Bring `x` up to date with the parameters."""
        for p, view, address in zip(self.params, self._own, self._addresses, strict=False):
            if p.data_ptr() != address:
                view.copy_(local(p))
            elif not p.requires_grad:
                p.data = view.clone()  # frozen since: it must no longer follow x
        return self.x

    def scatter(self, frozen: bool = False) -> None:
        """Bring the parameters up to date with `x`."""
        for p, view, address in zip(self.params, self._own, self._addresses, strict=False):
            if p.data_ptr() != address and (frozen or p.requires_grad):
                local(p).copy_(view)

    def gradients(self, out: Tensor, grads: Iterable[Tensor | None] | None = None) -> Tensor:
        """Fill `out` with the gradients. A missing one counts as 0, and a sparse one is made dense."""
        grads = (p.grad for p in self.params) if grads is None else grads
        for grad, view in zip(grads, self.views(out), strict=True):
            if grad is None:
                view.zero_()
            else:
                view.copy_(grad.to_dense() if grad.is_sparse else local(grad))
        return out

    @torch.no_grad()
    def assign(self, values: Tensor) -> None:
        """Set the parameters, also those that were frozen since."""
        self.gather().copy_(values)
        self.scatter(frozen=True)

    @contextlib.contextmanager
    def holding(self, values: Tensor) -> Iterator[Tensor]:
        """Have the parameters hold `values` in the block, which is given what they get back."""
        saved = self.values().clone()
        try:
            self.assign(values)
            yield saved
        finally:
            self.assign(saved)


class LayoutOnly(Flat):
    """For a method that never mixes the parameters. They stay put, and `x` is only a shape.

    In its vectors, parameters of one shape lie side by side, so that they can be batched.
    """

    def _places_in_vectors(self) -> list[Place]:
        places, start = list(self._places), 0
        for k in sorted(range(len(places)), key=lambda k: (tuple(self._shapes[k]), places[k][2])):
            first, stop, order = places[k]
            places[k] = start, (start := start + stop - first), order
        return places

    def _take_values(self) -> None:
        pass

    def gather(self) -> Tensor:
        return self.x

    def scatter(self, frozen: bool = False) -> None:
        pass

    def stand_in(self, param: Tensor) -> Tensor:
        return self.with_axis(local(param.detach()))

    def values(self) -> Tensor:
        values = self.x.new_empty(self.x.shape)
        for p, view in zip(self.params, self.split(values), strict=True):
            view.copy_(local(p.detach()))
        return values

    def is_finite(self) -> bool:
        sums = [local(p.detach()).sum(dtype=self.x.dtype) for p in self.params]
        return bool(torch.stack(sums).sum().isfinite())

    @torch.no_grad()
    def assign(self, values: Tensor) -> None:
        for p, view in zip(self.params, self.split(values.expand_as(self.x)), strict=True):
            local(p.data).copy_(view)  # a graph that awaits its backward pass stays usable


def _with_own_storage(view: Tensor) -> Tensor:
    is_elsewhere = view.is_cuda and view.get_device() != torch.cuda.current_device()
    with torch.cuda.device_of(view) if is_elsewhere else contextlib.nullcontext():
        return torch.from_dlpack(view)  # which takes tensors of the current GPU only


def _can_move(param: Tensor, view: Tensor) -> bool:
    # cuDNN keeps a recurrent layer's weights in one storage, and would else repack them at each pass.
    is_packed = param.is_cuda and not is_sharded(param) and param.untyped_storage().nbytes() > param.nbytes
    is_aligned = view.data_ptr() % _ALIGNMENT == 0
    return param.requires_grad and is_aligned and not is_packed and interchangeable(param, view)


def interchangeable(param: Tensor, view: Tensor) -> bool:
    """Whether `view` has the dtype and memory layout of `param`."""
    if param.dtype != view.dtype or is_sharded(param) != is_sharded(view):
        return False
    ours, theirs = param.stride(), view.stride()
    return ours == theirs or all(n == 1 or a == b for n, a, b in zip(param.shape, ours, theirs, strict=True))
