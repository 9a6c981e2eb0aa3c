"""Penalties with a closed-form proximal map."""

from __future__ import annotations

import torch
from torch import Tensor

from torchdec._utils.errors import InputError, integer, number
from torchdec.prox._metric import LEAST_STEP, secular_root
from torchdec.prox._operator import Batched, Step, is_per_entry


def soft_threshold_(x: Tensor, threshold: Step) -> Tensor:
    if isinstance(threshold, Tensor):
        return x.sub_(x.clamp(-threshold, threshold))
    return torch.ops.aten.softshrink.out(x, threshold, out=x)


class _Weighted(Batched):
    def __init__(self, weight: float) -> None:
        self.weight = number("weight", weight, least=0)


class L1(_Weighted):
    """weight · ‖x‖₁, which sets entries to exactly zero."""

    separable = True

    def value(self, x: Tensor) -> Tensor:
        return self.weight * x.abs().sum()

    def prox_in_place(self, x: Tensor, step: Step) -> None:
        soft_threshold_(x, step * self.weight)


class SquaredL2(_Weighted):
    """weight / 2 · ‖x‖²."""

    separable = True

    def value(self, x: Tensor) -> Tensor:
        return self.weight / 2 * x.square().sum()

    def prox_in_place(self, x: Tensor, step: Step) -> None:
        x.div_(1 + step * self.weight)


class ElasticNet(Batched):
    """l1 · ‖x‖₁ + l2 / 2 · ‖x‖²."""

    separable = True

    def __init__(self, l1: float, l2: float) -> None:
        self.l1, self.l2 = number("l1", l1, least=0), number("l2", l2, least=0)

    def value(self, x: Tensor) -> Tensor:
        return self.l1 * x.abs().sum() + self.l2 / 2 * x.square().sum()

    def prox_in_place(self, x: Tensor, step: Step) -> None:
        soft_threshold_(x, step * self.l1).div_(1 + step * self.l2)


class GroupLasso(Batched):
    """weight · the sum of the groups' Euclidean norms, which sets whole groups to zero.

    A group is `size` consecutive slices along `dim`. On a layer's weight, dim=0 groups by output
    unit or filter, and dim=1 by input feature.
    """

    diagonal_metric = True

    def __init__(self, weight: float, dim: int = 0, size: int = 1) -> None:
        self.weight = number("weight", weight, least=0)
        self.dim, self.size = integer("dim", dim, least=-64), integer("size", size)

    def value(self, x: Tensor) -> Tensor:
        return self.weight * _norms(self._groups(x[None])).sum()

    def prox_in_place(self, x: Tensor, step: Step) -> None:
        groups = self._groups(x)
        if is_per_entry(step):  # x · s / (s + weight · t), where s is the norm of the group that results
            entries = groups.flatten(2).double()
            shrinkage = (self.weight * self._groups(step.expand_as(x)).flatten(2).double()).clamp_min_(LEAST_STEP)
            norms = secular_root(entries, shrinkage, x.dtype)
            groups.mul_((norms / (norms + shrinkage)).view(groups.shape))
        else:
            norms = _norms(groups).clamp_min(torch.finfo(x.dtype).tiny)
            groups.mul_((1 - step * self.weight / norms).clamp_min_(0))

    def _groups(self, x: Tensor) -> Tensor:
        """A view of x as [agents, groups, ...]."""
        shape = tuple(x.shape[1:])
        if not -len(shape) <= self.dim < len(shape) or shape[self.dim] % self.size:
            raise InputError(f"GroupLasso cannot cut shape {shape} into groups of {self.size} along dim {self.dim}")
        return x.movedim(1 + self.dim % len(shape), 1).unflatten(1, (-1, self.size))


def _norms(groups: Tensor) -> Tensor:
    return torch.linalg.vector_norm(groups, dim=tuple(range(2, groups.ndim)), keepdim=True)


class NuclearNorm(_Weighted):
    """weight · the sum of singular values, which lowers the rank. Later axes join the second."""

    def value(self, x: Tensor) -> Tensor:
        return self.weight * torch.linalg.svdvals(self._matrices(x[None])).sum()

    def prox_in_place(self, x: Tensor, step: Step) -> None:
        if is_per_entry(step):
            raise InputError("the prox of NuclearNorm takes one step for all entries, and got a step for each")
        u, sigma, vh = torch.linalg.svd(self._matrices(x), full_matrices=False)
        x.copy_(((u * soft_threshold_(sigma, step * self.weight)[:, None]) @ vh).reshape(x.shape))

    @staticmethod
    def _matrices(x: Tensor) -> Tensor:
        if x.ndim < 3:
            raise InputError(f"NuclearNorm needs a matrix, got shape {tuple(x.shape[1:])}")
        # The decomposition raises on NaN; a diverging run is reported by its loss instead.
        return x.flatten(2).to(torch.promote_types(x.dtype, torch.float32)).nan_to_num()
