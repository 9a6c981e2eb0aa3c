"""Training a linear model: closed-form gradients, known curvature and a known optimum."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torchdec._errors import InputError
from torchdec._random import batch
from torchdec.models._design import design
from torchdec.models._linear import LinearModel, joined, predicted
from torchdec.models._objective import LinearObjective
from torchdec.optim._base import Decentralized
from torchdec.optim._tuning import Curvature
from torchdec.prox._hook import hook_of
from torchdec.training import _auto, _reference
from torchdec.training._task import Metrics, Task

_MOST_GRAM_ENTRIES = 5e7
_last_solved: dict[str, tuple[Tensor, float]] = {}


class ConvexTask(Task):
    single: LinearModel

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        shards = self.shards
        self._precise = self._objective = self._local_losses(torch.float64)
        if self.dtype != torch.float64:  # evaluation stays in float64
            self._objective = self._local_losses(self.dtype)
        self._weight: Any = self.model.weight
        self._bias: Any = self.model.bias
        self._test = None
        if shards.classes is not None and len(shards.test_labels) and shards.tests_average:
            counts = np.array([len(shards.test_labels)])
            self._test = design(_as_matrix(shards.test_features), counts, self.dtype, self.device)
        self._start = parameters_to_vector(self.single.parameters()).detach().double()
        #: The minimiser and the minimum.
        self.optimum: tuple[Tensor, float] | None = None

    @property
    def row_loss(self) -> LinearObjective:
        return self._objective

    def backward(self, step: int) -> None:
        weight, bias, size, indices = self._weight, self._bias, self.config.batch_size, None
        if size is not None:
            rows = batch(self.config.seed, step, self.network.local_agents, self.shards.counts, size)
            indices = torch.from_numpy(rows).to(self.device)
        gradient = self._objective.gradient(joined(weight, bias), indices)
        if bias is not None:
            bias.grad, gradient = (
                gradient[:, -bias.shape[1] :].contiguous(),
                gradient[:, : -bias.shape[1]].contiguous(),
            )
        weight.grad = gradient.view(weight.shape)

    @torch.no_grad()
    def evaluate(self, optimizer: Decentralized, final: bool) -> Metrics:
        assert self.optimum is not None
        best, least = self.optimum
        x = optimizer._solution().double()
        mean = self.network._mean(x)
        self._hold(mean)
        right: Any = 0
        if self._test is not None:
            margins = self._test.forward(self.single.weight[None])
            margins = margins if self.single.bias is None else margins + self.single.bias
            right = (predicted(margins).cpu() == self.shards.test_labels).sum()
        sums = [
            self._precise.loss_sum(mean.expand_as(x)),
            right,
            self._test.size if self._test else 0,
            (x - best).square().sum(),
        ]
        (loss, right, tested, apart), metrics = self._summary(sums, x, mean)
        objective = loss / self.shards.rows + self._penalties(mean)
        return {
            "objective": objective,
            "suboptimality": objective - least,
            "distance": math.sqrt(apart / self.network.agents) / (float(best.norm()) or 1.0),
            "test_accuracy": right / tested if tested else None,
            **metrics,
        }

    @cached_property
    def curvature(self) -> Curvature:
        objective, group = self._precise, self.group
        low, high = self.single.curvature
        like = self.l2.new_empty(len(self.l2), objective.features.shape[1])
        whole, local = _auto.smoothness(lambda v: high * self._gram(v[:, None])[:, 0] + objective.l2 * v, like, group)
        if not whole:
            raise InputError("every feature is 0 in every row, so there is nothing to learn")
        counts = self.shards.counts
        norms = np.asarray((objective.features**2).sum(axis=1)).ravel() * np.repeat(counts, counts) * objective.scale
        mu, mu_local = self.mean_l2, self.l2
        width = like.shape[1]
        if low and max(self.network.agents * width, self.shards.rows) * width <= _MOST_GRAM_ENTRIES and width <= 1000:
            grams = low * self._gram(torch.eye(width).to(like).expand(len(like), -1, -1))
            mu += float(_least_eigenvalues(_auto.mean_of(grams, group)))
            mu_local = mu_local + _least_eigenvalues(grams)
        row, least = group.max(
            torch.tensor([high * norms.max() + float(self.l2.max()), -float(mu_local.min())], dtype=torch.float64)
        )
        return Curvature(
            whole, min(float(f"{mu:.5g}"), whole), local, float(f"{-float(least):.5g}"), _auto.rounded_up(row)
        )

    def solve(self, known: tuple[Tensor, float] | None = None) -> None:
        """Find `optimum`, unless it is `known` from a checkpoint."""
        if known is not None:
            self.optimum = known[0].to(self.device), known[1]
            return
        config, shards = self.config, self.shards
        problem = repr((shards.fingerprint, not shards.scaling, config.model, config.prox, config.dtype, self.mean_l2))
        # The runs of an experiment or a multirun mostly share their problem.
        if not all(self.group.gather(problem in _last_solved)):
            _last_solved.clear()
            _last_solved[problem] = self._minimum()
        self.optimum = _last_solved[problem][0].to(self.device), _last_solved[problem][1]

    def _minimum(self) -> tuple[Tensor, float]:
        hook, weights = hook_of(self.single.weight), self.single.weight.numel()
        steps = self._scaled_steps() if hook is None or hook._operator.separable else 1 / self.curvature.L

        def prox(x: Tensor) -> Tensor:
            assert hook is not None
            shape = (1, *self.single.weight.shape)
            hook._apply(
                [x[:weights].view(shape)], [steps[:weights].view(shape) if isinstance(steps, Tensor) else steps]
            )
            return x

        best = _reference.solve(self._oracle, self._start, steps, self.group, prox if hook else None, self._hook_value)
        return best, float(self._oracle(best, True)[-1]) + self._hook_value(best)

    def _spacing(self, step: int) -> int:
        """25 steps at first, and later between 1/64 and 1/32 of the steps so far."""
        return 25 * 2 ** max(0, (step // 800).bit_length() - 1)

    def _local_losses(self, dtype: torch.dtype) -> LinearObjective:
        shards = self.shards
        scale = self.network.agents / shards.rows
        return LinearObjective(
            self.single, _as_matrix(shards.features), shards.labels, shards.counts, scale, self.l2.to(dtype)
        )

    def _gram(self, v: Tensor) -> Tensor:
        """Each agent's scaled XᵀX times its vectors [agents, count, features]."""
        return self._precise.design.backward(self._precise.design.forward(v).contiguous()) * self._precise.scale

    def _scaled_steps(self) -> Tensor:
        """One safe step an entry, which makes the centralised solve blind to the features' scales."""
        objective, group, high = self._precise, self.group, self.single.curvature[1]
        squares = torch.from_numpy(np.asarray((objective.features**2).sum(axis=0), dtype=np.float64).ravel())
        diagonal = high * group.sum(squares.to(self.device)) / self.shards.rows + self.mean_l2
        root = torch.where(diagonal > 0, diagonal, 1.0).rsqrt()[None]

        def scaled(v: Tensor) -> Tensor:
            each = self._gram((root * v).expand(len(self.l2), -1)[:, None])[:, 0]
            return root * (high * _auto.mean_of(each, group) + self.mean_l2 * root * v)

        steps = root**2 / (1.02 * _auto.largest_eigenvalues(scaled, root))
        return objective.flat(steps.expand(self.single.out_features, -1)[None])[0]

    def _oracle(self, x: Tensor, with_value: bool) -> Tensor:
        each = x.expand(len(self.l2), -1)
        value = self._precise.loss_sum(each) * self._precise.scale if with_value else x.new_zeros(())
        total = self.group.sum(torch.cat([self._precise.gradient(each).sum(0), value[None]])) / self.network.agents
        total[-1] += self.mean_l2 / 2 * x.square().sum()
        return total

    def _penalties(self, x: Tensor) -> float:
        return self.mean_l2 / 2 * float(x.square().sum()) + self._hook_value(x)

    def _hook_value(self, x: Tensor) -> float:
        hook, weight = hook_of(self.single.weight), self.single.weight
        if hook is None:
            return 0.0
        point = x[: weight.numel()].view(weight.shape)
        return float(hook._value([point.to(self.dtype) if hook._operator.constraint else point]))

    def _hold(self, x: Tensor) -> None:
        params = list(self.single.parameters())
        for param, values in zip(params, x.split([p.numel() for p in params]), strict=True):
            param.copy_(values.view(param.shape))


def _as_matrix(features: Any) -> Any:
    return (
        features.reshape(len(features), -1).astype(np.float64, copy=False)
        if isinstance(features, np.ndarray)
        else features
    )


def _least_eigenvalues(matrices: Tensor) -> Tensor:
    values = torch.linalg.eigvalsh(matrices)
    return torch.where(values[:, 0] > 1e-10 * values[:, -1], values[:, 0], 0.0)
