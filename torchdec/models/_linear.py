"""Linear models: an `nn.Linear` that also knows its loss in closed form."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchdec._utils.errors import switch


class LinearModel(nn.Linear):
    """Starts at zero. Margins and targets are both [rows, outputs]."""

    curvature: tuple[float, float]  # the range of the loss's second derivative in the margin
    has_odds = True  # whether margins are log odds

    def reset_parameters(self) -> None:
        for param in self.parameters():
            nn.init.zeros_(param)

    def targets(self, labels: Tensor) -> Tensor:
        """The targets for class numbers or, in a regression, for values."""
        raise NotImplementedError

    def losses(self, margins: Tensor, targets: Tensor) -> Tensor:
        raise NotImplementedError

    def slopes_(self, margins: Tensor, targets: Tensor) -> Tensor:
        """Each row's loss derived by its margins, which it may overwrite. With one output it does."""
        raise NotImplementedError

    def bends(self, margins: Tensor) -> Iterator[tuple[int, int, Tensor]]:
        """For the outputs j ≤ k, each row's loss derived by both of their margins."""
        raise NotImplementedError


class _Binary(LinearModel):
    curvature = (0.0, 0.25)

    def targets(self, labels: Tensor) -> Tensor:
        return labels[:, None]

    def losses(self, margins: Tensor, targets: Tensor) -> Tensor:
        return -functional.logsigmoid(margins * (2 * targets - 1))[:, 0]

    def slopes_(self, margins: Tensor, targets: Tensor) -> Tensor:
        return margins.sigmoid_().sub_(targets)

    def bends(self, margins: Tensor) -> Iterator[tuple[int, int, Tensor]]:
        yield 0, 0, (margins.sigmoid() * (-margins).sigmoid())[:, 0]


class _Multinomial(LinearModel):
    curvature = (0.0, 0.5)

    def targets(self, labels: Tensor) -> Tensor:
        return functional.one_hot(labels, self.out_features)

    def losses(self, margins: Tensor, targets: Tensor) -> Tensor:
        return margins.logsumexp(1) - (margins * targets).sum(1)

    def slopes_(self, margins: Tensor, targets: Tensor) -> Tensor:
        return margins.softmax(1).sub_(targets)

    def bends(self, margins: Tensor) -> Iterator[tuple[int, int, Tensor]]:
        p = margins.softmax(1)
        for j, k in itertools.combinations_with_replacement(range(self.out_features), 2):
            yield j, k, p[:, j] * (float(j == k) - p[:, k])


class _LeastSquares(LinearModel):
    curvature = (1.0, 1.0)
    has_odds = False

    def targets(self, labels: Tensor) -> Tensor:
        return (labels if labels.is_floating_point() else 2 * labels - 1)[:, None]

    def losses(self, margins: Tensor, targets: Tensor) -> Tensor:
        return (margins - targets).square()[:, 0] / 2

    def slopes_(self, margins: Tensor, targets: Tensor) -> Tensor:
        return margins.sub_(targets)

    def bends(self, margins: Tensor) -> Iterator[tuple[int, int, Tensor]]:
        yield 0, 0, margins.new_ones(len(margins))


def logistic(shape: Sequence[int], classes: int, *, bias: bool = False) -> nn.Linear:
    """Logistic regression: one output for two classes, and one a class for more."""
    bias = switch("bias", bias)
    if classes == 2:
        return _Binary(math.prod(shape), 1, bias)
    return _Multinomial(math.prod(shape), classes, bias)


def least_squares(shape: Sequence[int], *, bias: bool = False) -> nn.Linear:
    """Half the squared error. Exactly two distinct labels stand for −1 and +1."""
    return _LeastSquares(math.prod(shape), 1, switch("bias", bias))


def predicted(margins: Tensor) -> Tensor:
    """The class numbers that margins or logits [..., outputs] point to."""
    return (margins[..., 0] > 0).long() if margins.shape[-1] == 1 else margins.argmax(-1)


def joined(weight: Tensor, bias: Tensor | None) -> Tensor:
    """Stacked parameters as [agents, size], in an optimizer's order."""
    return weight.detach().flatten(1) if bias is None else torch.cat([weight.detach().flatten(1), bias.detach()], 1)
