"""The parts of `LowRank`'s message: a sketch for each large matrix, and all else whole."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchdec._utils.devices import upload
from torchdec._utils.random import generator

_CHUNK = 2**15  # numbers that are converted at a time, where a tensor has another dtype or layout
_THIN = 4  # a matrix with a side of at most this many times the rank gains little from a sketch
_THIN_SHARE = 0.02  # of the model, which thin matrices may take up as they are
_NOISE = 1e-5  # of a factor


class Whole:
    """One parameter's part. This one sends all of the error.

    Tensors have the axis of local agents first, and then the parameter's own axes in the order of
    its memory. A `side` is 0 or 1, by turns.

    Attributes:
        error: The gradients that have not been applied yet.
    """

    def __init__(self, error: Tensor) -> None:
        self.error = error

    def size(self, side: int) -> int:
        """The numbers in an agent's message."""
        return self.error[0].numel()

    def write(self, side: int, message: Tensor) -> None:
        """Fill in this part of the message, [local agents, size]."""
        message.view(self.error.shape).copy_(self.error)

    def read(self, side: int, mean: Tensor, gradient: Tensor) -> None:
        """Take what was sent off the error, and turn the mean message, [size], into the gradient."""
        self.error.zero_()
        gradient.copy_(mean.view(self.error.shape[1:]))


class Sketch(Whole):
    """Half a step of the power iteration on the error, as a matrix of its first axis by the rest.

    Attributes:
        factors: For each side, [rank, its length], the mean of its latest messages.
        bases: For each side, the orthonormal rows that were last made of its factor.
    """

    def __init__(self, error: Tensor, rank: int, number: int) -> None:
        super().__init__(error)
        matrix = error.view(len(error), error.shape[1], -1)
        self._matrices = matrix, matrix.mT
        self.factors = [error.new_zeros(rank, length) for length in matrix.shape[1:]]
        self._noise = [_directions(factor, number, side) for side, factor in enumerate(self.factors)]
        self._sent = [error.new_empty(len(error), *factor.shape) for factor in self.factors]
        self.bases = [torch.empty_like(factor) for factor in self.factors]

    def size(self, side: int) -> int:
        return self.factors[side].numel()

    def write(self, side: int, message: Tensor) -> None:
        basis = self._orthonormal(1 - side).expand(len(message), -1, -1)
        torch.bmm(basis, self._matrices[side].mT, out=self._sent[side])  # C = E B; autocast leaves `out=` alone
        message.copy_(self._sent[side].flatten(1))

    def read(self, side: int, mean: Tensor, gradient: Tensor) -> None:
        factor, basis = self.factors[side], self.bases[1 - side]
        factor.copy_(mean.view_as(factor))
        sent, bases, error = self._sent[side], basis.expand(len(self.error), -1, -1), self._matrices[0]
        left, right = (sent, bases) if side == 0 else (bases, sent)
        torch.baddbmm(error, left.mT, right, alpha=-1, out=error)  # E ← E − C Bᵀ
        left, right = (factor, basis) if side == 0 else (basis, factor)
        _write_product(left.T, right, gradient[0])  # F Bᵀ
        if len(gradient) > 1:
            gradient[1:].copy_(gradient[0])

    def _orthonormal(self, side: int) -> Tensor:
        """Orthonormal rows that span a factor.

        Where the factor is rank-deficient, rounding would choose them, and not alike on all
        processors. A little noise, the same on all agents, chooses instead, as it does at the start.
        """
        factor = self.factors[side].double()
        size = torch.linalg.vector_norm(factor).mul_(_NOISE).clamp_(min=1e-100)
        basis, _ = torch.linalg.qr(torch.addcmul(factor, self._noise[side], size).T)
        return self.bases[side].copy_(basis.T)


def parts_for(errors: Sequence[Tensor], rank: int) -> list[Whole]:
    sketched = _shorter_sides([error.shape[1:] for error in errors], rank)
    return [Sketch(error, rank, k) if k in sketched else Whole(error) for k, error in enumerate(errors)]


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


def add_gradient(error: Tensor, gradient: Tensor) -> None:
    """error ← error + gradient, without the whole copy that torch makes of another dtype."""
    if gradient.dtype == error.dtype or gradient.is_sparse or gradient.numel() <= _CHUNK:
        error.add_(gradient)
    else:
        axis = max(range(error.ndim), key=lambda axis: (error.shape[axis] >= 64, error.stride(axis)))
        for rows in _chunks(error.shape[axis], error.numel()):
            error.movedim(axis, 0)[rows].add_(gradient.movedim(axis, 0)[rows])


def _write_product(left: Tensor, right: Tensor, out: Tensor) -> None:
    if out.dtype == left.dtype and out.is_contiguous():
        torch.mm(left, right, out=out.view(len(out), -1))
        return
    for rows in _chunks(len(out), out.numel()):
        part = out[rows]
        part.copy_(torch.mm(left[rows], right, out=right.new_empty(len(part), right.shape[1])).view(part.shape))


def _chunks(rows: int, numbers: int) -> Iterator[slice]:
    step = max(1, _CHUNK * rows // numbers)
    return (slice(start, start + step) for start in range(0, rows, step))


def _directions(like: Tensor, number: int, side: int) -> Tensor:
    """Random numbers shaped as `like`, of norm about 1. Uniform ones are the same on every platform."""
    draws = generator(0, "sketch", number, side).random(tuple(like.shape)) - 0.5
    return upload(torch.from_numpy(draws * math.sqrt(12 / draws.size)), like.device, like.dtype)
