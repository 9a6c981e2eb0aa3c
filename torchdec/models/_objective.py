"""The local agents' losses under a linear model, with batched closed-form gradients."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdec._utils.sparse import Matrix
from torchdec.models._design import Design, design, with_ones
from torchdec.models._linear import LinearModel, predicted


class LinearObjective:
    """fᵢ(x) = scale · Σ over agent i's rows of their loss + l2ᵢ / 2 · ‖x‖².

    With scale = agents / all rows, the mean of the fᵢ weights every row equally. Points are
    [local agents, size]: the weight, then the bias. It also serves the variance-reduced
    estimators, with one slope for each row and output. The owner may change `class_weights` in place.
    """

    def __init__(
        self,
        model: LinearModel,
        features: Matrix,
        labels: Tensor,
        counts: np.ndarray,
        scale: float,
        l2: Tensor,
        class_weights: Tensor | None = None,
    ) -> None:
        self._class_weights = class_weights
        self._slopes_ = model.slopes_ if class_weights is None else self._weighted_slopes_
        self.model, self.scale, self.l2 = model, scale, l2[:, None]
        self._l2_of_weights = l2[:, None, None]
        self.features = with_ones(features) if model.bias is not None else features
        self.design = design(self.features, counts, l2.dtype, l2.device)
        self._counts = torch.from_numpy(counts).to(l2.device)[:, None]
        self._targets = l2.new_zeros(self.design.size, model.out_features)
        self._targets[self.design.slots] = model.targets(labels).to(l2)
        self._last: tuple[Tensor, Design, Tensor] | None = None

    def weights(self, x: Tensor) -> Tensor:
        """x as [agents, outputs, features], the bias being the last feature."""
        outputs = self.model.out_features
        if self.model.bias is None or outputs == 1:
            return x.reshape(x.shape[0], outputs, -1)
        return torch.cat([x[:, :-outputs].reshape(len(x), outputs, -1), x[:, -outputs:, None]], 2)

    def flat(self, weights: Tensor) -> Tensor:
        """The inverse of `weights`."""
        if self.model.bias is None or self.model.out_features == 1:
            return weights.flatten(1)
        return torch.cat([weights[:, :, :-1].flatten(1), weights[:, :, -1]], 1)

    def loss_sum(self, x: Tensor) -> Tensor:
        """The sum of all local rows' losses, in float64."""
        losses = self.weighted(self.model.losses(self.design.forward(self.weights(x)), self._targets)[:, None])
        real = losses if len(losses) == len(self.design.slots) else losses[self.design.slots]
        return real.sum(dtype=torch.float64)

    def weighted(self, values: Tensor, targets: Tensor | None = None) -> Tensor:
        """[slots, ...] times the weight of each one's class, in place."""
        if self._class_weights is None:
            return values
        return values.mul_(self._class_weights[predicted(self._targets if targets is None else targets), None])

    def gradient(self, x: Tensor, indices: Tensor | None = None) -> Tensor:
        """∇fᵢ, or its estimate from these rows."""
        if indices is None:
            return self.flat(self.gradient_of_weights(self.weights(x)))
        return self.add_penalty(x, self.mean(x, indices).mul_(self._counts).mul_(self.scale))

    def gradient_of_weights(self, weights: Tensor) -> Tensor:
        """∇fᵢ, where both it and the point are in the form of `weights`."""
        total = self.design.gradient(weights, self._slopes_, self._targets)
        return total.mul_(self.scale).addcmul_(weights, self._l2_of_weights)

    def slopes(self, x: Tensor, indices: Tensor) -> Tensor:
        return self._slopes(x, indices).view(*indices.shape, -1)

    def total(self, indices: Tensor, slopes: Tensor) -> Tensor:
        return self.flat(self._rows(indices)[0].backward(slopes.flatten(0, 1)))

    def table(self, x: Tensor) -> tuple[Tensor, Tensor]:
        numbers = torch.minimum(torch.arange(int(self._counts.max()), device=x.device), self._counts - 1)
        return self._slopes(x, None)[self.design.starts + numbers], self.mean(x, None)

    def mean(self, x: Tensor, indices: Tensor | None) -> Tensor:
        rows, targets = self._rows(indices)
        total = self.flat(rows.gradient(self.weights(x), self._slopes_, targets))
        return total.div_(self._counts if indices is None else indices.shape[1])

    def add_penalty(self, x: Tensor, gradient: Tensor) -> Tensor:
        return gradient.addcmul_(x, self.l2)

    def _weighted_slopes_(self, margins: Tensor, targets: Tensor) -> Tensor:
        return self.weighted(self.model.slopes_(margins, targets), targets)

    def _slopes(self, x: Tensor, indices: Tensor | None) -> Tensor:
        rows, targets = self._rows(indices)
        return self._slopes_(rows.forward(self.weights(x)), targets).contiguous()

    def _rows(self, indices: Tensor | None) -> tuple[Design, Tensor]:
        if indices is None:
            return self.design, self._targets
        # An estimator asks about one batch several times.
        if self._last is None or self._last[0] is not indices:
            self._last = (indices, self.design.batch(indices), self._targets[(self.design.starts + indices).flatten()])
        return self._last[1:]
