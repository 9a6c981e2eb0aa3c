"""The local agents' losses under a linear model, with their Hessians."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchdec._utils.sparse import Matrix
from torchdec.models._linear import LinearModel, predicted

_NUMBERS_AT_ONCE = 2**18


class SecondOrder:
    """As `LinearObjective`, but all agents are at one point x: the weight, then the bias, in float64.

    Attributes:
        scale: Agents / all rows, so that the agents' mean weights every row equally.
        l2, is_free: As Newton's method wants them. The owner sets these too.
    """

    def __init__(
        self, model: LinearModel, features: Matrix, labels: Tensor, counts: np.ndarray, class_weights: Tensor | None
    ) -> None:
        self._model, self._features, self._class_weights = model, features, class_weights
        self._targets = model.targets(labels).to(model.weight)
        self._bounds = [0, *np.cumsum(counts).tolist()]
        outputs, width = model.weight.shape
        entries = torch.arange(outputs * (width + 1), device=model.weight.device).view(outputs, -1)
        # Inside, a point is [outputs, features + 1], with a bias whether or not the model has one.
        self._order = torch.cat([entries[:, :-1].flatten(), entries[:, -1][: outputs * (model.bias is not None)]])
        self._upper = self._order[torch.triu_indices(len(self._order), len(self._order), device=entries.device)]
        self.scale = 1.0
        self.l2 = model.weight.new_zeros(len(self._order))
        self.is_free = self.l2 == 0

    def expansions(self, x: Tensor, out: Tensor) -> None:
        outputs, width = self._model.out_features, self._model.in_features + 1
        for agent, message in enumerate(out):
            value, gradient = x.new_zeros(1), x.new_zeros(outputs, width)
            hessian = x.new_zeros(outputs, width, outputs, width)
            for rows, features in self._chunks(agent):
                margins, targets, weights = self._margins(features, x), self._targets[rows], self._weights(rows)
                value += self._model.losses(margins, targets) @ weights
                for j, k, bends in self._model.bends(margins):
                    _add_gram(hessian[j, :, k], features, bends * weights)
                slopes = self._model.slopes_(margins, targets) * weights[:, None]
                gradient[:, :-1].addmm_(slopes.T, features)
                gradient[:, -1] += slopes.sum(0)
            above = hessian.view(outputs * width, -1).triu()
            hessian = above + above.triu(1).T
            torch.cat([value, gradient.flatten()[self._order], hessian[self._upper[0], self._upper[1]]], out=message)
        out.mul_(self.scale)

    def loss_sum(self, x: Tensor) -> float:
        margins = self._all_margins(x)
        return float(self._model.losses(margins, self._targets) @ self._weights(slice(None)))

    def gains(self, direction: Tensor) -> Tensor:
        """By how much a move along `direction` raises each row's own class above the others, [rows, outputs]."""
        margins, targets = self._all_margins(direction), self._targets
        if margins.shape[1] == 1:
            return margins * (2 * targets - 1)
        return (margins * targets).sum(1, keepdim=True) - margins

    def scores(self, x: Tensor, groups: Tensor, count: int) -> Tensor:
        """The sum of the rows' gradients in each of `count` groups, [groups, size]."""
        total = x.new_zeros(count, self._model.out_features, self._model.in_features + 1)
        for rows, features in self._chunks():
            slopes = self._model.slopes_(self._margins(features, x), self._targets[rows])
            total[..., :-1].index_add_(0, groups[rows], slopes[:, :, None] * features[:, None])
            total[..., -1].index_add_(0, groups[rows], slopes)
        return total.flatten(1)[:, self._order]

    def gram(self) -> Tensor:
        """XᵀX of all local rows, with a last feature of ones."""
        total = self.l2.new_zeros(2 * [self._model.in_features + 1])
        for _, features in self._chunks():
            _add_gram(total, features, features.new_ones(len(features)))
        return total

    def _all_margins(self, x: Tensor) -> Tensor:
        return torch.cat([self._margins(features, x) for _, features in self._chunks()])

    def _margins(self, features: Tensor, x: Tensor) -> Tensor:
        size, outputs = self._model.weight.numel(), self._model.out_features
        margins = (features @ x[:size])[:, None] if outputs == 1 else features @ x[:size].view(outputs, -1).T
        return margins if self._model.bias is None else margins.add_(x[size:])

    def _weights(self, rows: slice) -> Tensor:
        targets = self._targets[rows]
        return (
            targets.new_ones(len(targets)) if self._class_weights is None else self._class_weights[predicted(targets)]
        )

    def _chunks(self, agent: int | None = None) -> Iterator[tuple[slice, Tensor]]:
        """Rows that fit into the cache, of one agent or of all."""
        first, stop = (0, self._bounds[-1]) if agent is None else self._bounds[agent : agent + 2]
        size = max(256, _NUMBERS_AT_ONCE // self._model.in_features)
        for start in range(first, stop, size):
            part = self._features[rows := slice(start, min(start + size, stop))]
            yield rows, torch.as_tensor(part if isinstance(part, np.ndarray) else part.toarray()).to(self.l2)


def _add_gram(total: Tensor, features: Tensor, weights: Tensor) -> None:
    """Adds Xᵀ diag(weights) X, where X has a last feature of ones."""
    weighted, half = features * weights[:, None], features.shape[1] // 2
    upper, edge = weighted[:, :half].T @ features, weights @ features  # the lower left quarter is the same
    total[:half, :-1] += upper
    total[half:-1, :half] += upper[:, half:].T
    total[half:-1, half:-1] += weighted[:, half:].T @ features[:, half:]
    total[:-1, -1] += edge
    total[-1, :-1] += edge
    total[-1, -1] += weights.sum()
