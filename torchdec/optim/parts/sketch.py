"""The parts of `LowRank`'s message: a sketch for each large matrix, and all else whole."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchdec._utils.devices import upload
from torchdec._utils.random import generator
from torchdec._utils.tensors import local
from torchdec._utils.torch_private import add_each, copy_each

# Numbers that are converted at a time, where a tensor has another dtype or layout. A CPU's cache
# holds so many; on a GPU each chunk is a launch, and only memory sets a limit.
_CPU_CHUNK, _GPU_CHUNK = 2**15, 2**24
_THIN = 4  # a matrix with a side of at most this many times the rank gains little from a sketch
_THIN_SHARE = 0.02  # of the model, which thin matrices may take up as they are
_NOISE = 1e-5  # of a factor


class Whole:
    """The part of some parameters of one shape. This one sends all of their errors.

    A batch is either one parameter of several local agents, or several parameters of the only one.
    Its tensors have that axis first, and then the parameter's own axes in the order of its memory.
    A `side` is 0 or 1, by turns.

    Attributes:
        error: The gradients that have not been applied yet.
        numbers: Those of the parameters in the layout.
    """

    def __init__(self, error: Tensor, numbers: list[int]) -> None:
        self.error, self.numbers = error, numbers

    def size(self, side: int) -> int:
        """The numbers in an agent's message."""
        return len(self.numbers) * self.error[0].numel()

    def add(self, errors: Sequence[Tensor], gradients: Sequence[Tensor | None]) -> None:
        """E ← E + g, given both for each parameter, and shaped as that."""
        pairs = [(error, local(g)) for error, g in zip(errors, gradients, strict=True) if g is not None]
        is_regular = len(pairs) == len(errors) > 1 and not any(g.is_sparse for _, g in pairs)
        given = [g for _, g in pairs]
        if is_regular and all(g.dtype == self.error.dtype for g in given):
            add_each(errors, given)
        elif is_regular and self.error.numel() <= _chunk_for(self.error) and all(e.is_contiguous() for e in errors):
            self.error.add_(torch.stack(given).view(self.error.shape))
        else:
            for error, gradient in pairs:
                _add_gradient(error, gradient)

    def write(self, side: int, message: Tensor) -> None:
        """Fill in this part of the message, [local agents, size]."""
        message.view(self.error.shape).copy_(self.error)

    def read(self, side: int, mean: Tensor, gradients: Sequence[Tensor | None]) -> None:
        """Take what was sent off the errors, and turn the mean message, [size], into the gradients.

        Each is [local agents, ...]; or None if no agent had one, and then its error stays.
        """
        means = mean.view(len(self.numbers), 1, *self.error.shape[1:])
        used = {k: gradient for k, gradient in enumerate(gradients) if gradient is not None}
        for error in [self.error] if len(used) == len(gradients) else [self.error[k] for k in used]:
            error.zero_()
        copy_each(list(used.values()), [means[k].expand_as(gradient) for k, gradient in used.items()])


class Sketch(Whole):
    """Half a step of the power iteration on each error, as a matrix of its first axis by the rest.

    Attributes:
        factors: For each side, [parameters, rank, its length], the mean of its latest messages.
        bases: For each side, the orthonormal rows that were last made of its factors.
    """

    def __init__(self, error: Tensor, numbers: list[int], rank: int) -> None:
        super().__init__(error, numbers)
        matrix = error.view(len(error), error.shape[1], -1)
        self._matrices = matrix, matrix.mT
        self.factors = [error.new_zeros(len(numbers), rank, length) for length in matrix.shape[1:]]
        self._noise = [
            torch.stack([_directions(factor[0], number, side) for number in numbers])
            for side, factor in enumerate(self.factors)
        ]
        self._sent = [error.new_empty(len(error), *factor.shape[1:]) for factor in self.factors]
        self.bases = [torch.empty_like(factor) for factor in self.factors]

    def size(self, side: int) -> int:
        return self.factors[side].numel()

    def write(self, side: int, message: Tensor) -> None:
        basis = self._orthonormal(1 - side).expand(len(self.error), -1, -1)
        torch.bmm(basis, self._matrices[side].mT, out=self._sent[side])  # C = E B; autocast leaves `out=` alone
        message.copy_(self._sent[side].view(message.shape))

    def read(self, side: int, mean: Tensor, gradients: Sequence[Tensor | None]) -> None:
        factor, basis, sent = self.factors[side], self.bases[1 - side], self._sent[side]
        mean = mean.view_as(factor)
        for k in (k for k, gradient in enumerate(gradients) if gradient is None):
            sent[k].zero_()
            mean[k].copy_(factor[k])
        factor.copy_(mean)
        bases, error = basis.expand(len(self.error), -1, -1), self._matrices[0]
        left, right = (sent, bases) if side == 0 else (bases, sent)
        torch.baddbmm(error, left.mT, right, alpha=-1, out=error)  # E ← E − C Bᵀ
        left, right = (factor, basis) if side == 0 else (basis, factor)
        for k, gradient in enumerate(gradients):
            if gradient is not None:
                _write_product(left[k].T, right[k], gradient[0])  # F Bᵀ
                if len(gradient) > 1:
                    gradient[1:].copy_(gradient[0])

    def _orthonormal(self, side: int) -> Tensor:
        """Orthonormal rows that span each factor.

        Where a factor is rank-deficient, rounding would choose them, and not alike on all
        processors. A little noise, the same on all agents, chooses instead, as it does at the start.
        """
        factor = self.factors[side].double()
        size = torch.linalg.vector_norm(factor, dim=(1, 2), keepdim=True).mul_(_NOISE).clamp_(min=1e-100)
        basis, _ = torch.linalg.qr(torch.addcmul(factor, self._noise[side], size).mT)
        return self.bases[side].copy_(basis.mT)


def parts_for(errors: Sequence[Tensor], rank: int) -> list[Whole]:
    """The only local agent's errors are batched where they are alike, and lie side by side."""
    sketched = _shorter_sides([error.shape[1:] for error in errors], rank)
    batches: list[list[int]] = []
    for k in sorted(range(len(errors)), key=lambda k: errors[k].storage_offset()):
        error, last = errors[k], batches[-1][-1] if batches else k
        is_next = error.storage_offset() - errors[last].storage_offset() == error[0].numel() > 0
        if is_next and len(error) == 1 and (error.shape, k in sketched) == (errors[last].shape, last in sketched):
            batches[-1].append(k)
        else:
            batches.append([k])
    parts: list[Whole] = []
    for numbers in batches:
        error = errors[numbers[0]]
        if len(numbers) > 1:
            error = error.as_strided((len(numbers), *error.shape[1:]), (error.numel(), *error.stride()[1:]))
        parts.append(Sketch(error, numbers, rank) if numbers[0] in sketched else Whole(error, numbers))
    return parts


def lag(shapes: Sequence[torch.Size], rank: int) -> float:
    """The steps that it takes to send all directions of every error once."""
    return max(_shorter_sides(shapes, rank).values(), default=rank) / rank


def _shorter_sides(shapes: Sequence[torch.Size], rank: int) -> dict[int, int]:
    """By their numbers, those of the matrices that gain enough from a sketch.

    Thin matrices go whole, the smallest first, while they are a small share of the model. A
    classifier's last layer is one, and it is where skewed labels need the full rank.
    """
    allowance, sides = _THIN_SHARE * sum(shape.numel() for shape in shapes), {}
    for k, shape in sorted(enumerate(shapes), key=lambda item: item[1].numel()):
        short = min(shape[0], math.prod(shape[1:])) if shape else 1
        if short <= rank:
            continue
        if short <= _THIN * rank and shape.numel() <= allowance:
            allowance -= shape.numel()
        else:
            sides[k] = short
    return sides


def _add_gradient(error: Tensor, gradient: Tensor) -> None:
    """error ← error + gradient, without the whole copy that torch makes of another dtype on a CPU."""
    if gradient.dtype == error.dtype or gradient.is_sparse or not error.is_cpu or gradient.numel() <= _CPU_CHUNK:
        error.add_(gradient)
    else:
        axis = max(range(error.ndim), key=lambda axis: (error.shape[axis] >= 64, error.stride(axis)))
        for rows in _chunks(error.shape[axis], error):
            error.movedim(axis, 0)[rows].add_(gradient.movedim(axis, 0)[rows])


def _write_product(left: Tensor, right: Tensor, out: Tensor) -> None:
    if out.dtype == left.dtype and out.is_contiguous():
        torch.mm(left, right, out=out.view(len(out), -1))
        return
    for rows in _chunks(len(out), out):
        part = out[rows]
        part.copy_(torch.mm(left[rows], right, out=right.new_empty(len(part), right.shape[1])).view(part.shape))


def _chunk_for(tensor: Tensor) -> int:
    return _CPU_CHUNK if tensor.is_cpu else _GPU_CHUNK


def _chunks(rows: int, tensor: Tensor) -> Iterator[slice]:
    step = max(1, _chunk_for(tensor) * rows // tensor.numel())
    return (slice(start, start + step) for start in range(0, rows, step))


def _directions(like: Tensor, number: int, side: int) -> Tensor:
    """Random numbers shaped as `like`, of norm about 1. Uniform ones are the same on every platform."""
    draws = generator(0, "sketch", number, side).random(tuple(like.shape)) - 0.5
    return upload(torch.from_numpy(draws * math.sqrt(12 / draws.size)), like.device, like.dtype)
