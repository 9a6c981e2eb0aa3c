"""A linear model under a first-order method: closed-form gradients, known curvature and a known optimum."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torchdec._utils.devices import upload
from torchdec._utils.errors import InputError
from torchdec._utils.random import batch
from torchdec.models.internal import Design, LinearModel, LinearObjective, design, joined
from torchdec.network import Network
from torchdec.optim.internal import Curvature, Decentralized, largest_eigenvalues, mean_of, rounded_up, smoothness
from torchdec.prox.internal import hook_of
from torchdec.training.config.settings import Config
from torchdec.training.tasks.linear import LinearTask, as_matrix, usual_l2
from torchdec.training.tasks.reference import Problem, solve
from torchdec.training.tasks.shards import Shards
from torchdec.training.tasks.task import Metrics

_MOST_STEPS = 200_000
_MOST_GRAM_ENTRIES = 5e7
_MOST_MODELS_CHECKED = 128  # at one evaluation; each costs a pass over the data
_STRIKES = 8  # evaluations in a row that show a run to oscillate
_LEAST_OF_PENALTY = 0.1  # the data's curvature, as a share of l2
_LEAST_OF_MINIMUM = 1e-6  # loss_unit, as a share of the minimum: the default tol is then 45 times its rounding
_WIDEST_CURVATURES = 1e10  # the ratio between two columns at which a solve with one step size still moves both
_MOST_SOLVED = 16
_last_solved: dict[str, tuple[Tensor, float]] = {}


class ConvexTask(LinearTask):
    def __init__(
        self, config: Config, network: Network, shards: Shards, single: LinearModel, device: torch.device
    ) -> None:
        super().__init__(config, network, shards, single, device)
        self._centre = 0.0 if single.bias is None else shards.label_centre  # the iterates' intercept counts from it
        self._precise = self._objective = self._local_losses(torch.float64)
        if self.dtype != torch.float64:  # evaluation stays in float64
            self._objective = self._local_losses(self.dtype)
        self._weight = self.model.get_parameter("weight")
        self._bias = None if single.bias is None else self.model.get_parameter("bias")
        self._start = parameters_to_vector(self.single.parameters()).detach().double()
        self.optimum: tuple[Tensor, float] | None = None  # the minimiser and the minimum
        self._evaluated = self._start, self._start  # the local agents' models, and the mean of all

    @staticmethod
    def fill_defaults(config: Config, classification: bool, batch_size: int | None) -> None:
        config.dtype = config.dtype or "float64"
        config.batch_size = config.batch_size or batch_size
        config.l2 = usual_l2(config, classification)
        if config.steps is None:
            config.steps = _MOST_STEPS
            if config.tol is None:
                config.tol = 1e-8 if config.dtype == "float64" else 1e-6

    def advice(self) -> list[str]:
        curvature, features = self.curvature, self._precise.features.shape[1]
        standardized = self.single.curvature[1] * features + self.mean_l2  # at most, by the trace
        is_slow = 1e3 * curvature.mu < curvature.L and 10 * standardized < curvature.L
        if self.shards.scaling is None and (is_slow or curvature.L > 1e7 * curvature.mu > 0):
            cause = f"the features are far from unit scale (L={curvature.L:.3g})"
            cure = "set data.standardize=true or use data=table, and data.ignore an id column"
            return [f"{cause}, so this will be slow: {cure}"]
        return []

    def shared_state(self) -> dict[str, object]:
        return {"optimum": self.optimum}

    @property
    def row_loss(self) -> LinearObjective:
        return self._objective

    def backward(self, step: int) -> None:
        weight, bias, size, indices = self._weight, self._bias, self.config.batch_size, None
        if size is None and bias is None:  # skipping the reshapes saves a sixth of a small step
            weight.grad = self._objective.gradient_of_weights(weight.detach()).contiguous()
            return
        if size is not None:
            rows = batch(self.config.seed, step, self.members.numbers, self.shards.counts, size)
            indices = upload(torch.from_numpy(rows), self.device)
        gradient = self._objective.gradient(joined(weight, bias), indices)
        if bias is not None:
            gradient, of_bias = gradient.tensor_split([-bias.shape[1]], dim=1)
            bias.grad = of_bias.contiguous()
        weight.grad = gradient.contiguous().view_as(weight)

    @torch.no_grad()
    def evaluate(self, optimizer: Decentralized, final: bool) -> Metrics:
        if self.optimum is None:
            self._take_optimum(*self._shared_minimum())
        assert self.optimum is not None
        best, least = self.optimum
        x, mean = self._evaluated = self._take_mean(optimizer)
        if self._centre:
            self.single.bias.add_(self._centre)
        loss_sum, squares = self._precise.loss_sum(mean.expand_as(x)), (x - best).square().sum()
        sums, metrics = self._summary([loss_sum, *self._test_counts(), squares], x, mean)
        loss, right, tested, apart = sums
        objective = loss / self.shards.rows + self._penalties(mean)
        excess = objective - least
        # Rounding can put a model just outside a constraint, or its objective below the minimum.
        rounding = 100 * torch.finfo(self.dtype).eps * max(least, self.loss_unit)
        return {
            "objective": objective,
            "suboptimality": 0.0 if -rounding < excess < 0 else excess,
            "distance": math.sqrt(apart / self.members.agents) / (float(best.norm()) or 1.0),
            "test_accuracy": right / tested if tested else None,
            **metrics,
        }

    @torch.no_grad()
    def agents_are_within(self, tol: float, row: Metrics) -> bool:
        """A smoothness bound clears most agents. The rest are evaluated, the worst first."""
        assert self.optimum is not None
        tol *= self.loss_unit
        if not row["suboptimality"] < tol:  # by convexity, some agent is no better than their mean
            return False
        x, mean = self._evaluated
        answer = self._oracle(mean, True)
        gradient, smooth_part = answer[:-1], answer[-1]
        offsets = x - mean
        own = smooth_part + offsets @ gradient + self.curvature.L / 2 * offsets.square().sum(1)
        if hook_of(self.single.weight) is not None:
            own += own.new_tensor([self._hook_value(model) for model in x])
        local = self.members.local
        bounds = x.new_zeros(self.members.agents)
        bounds[local.start : local.stop] = own - self.optimum[1]
        bounds = self.members.sum(bounds).cpu()
        order = bounds.argsort(descending=True, stable=True)
        doubtful = order[~(bounds[order] < tol)].tolist()
        if len(doubtful) > _MOST_MODELS_CHECKED:
            return False  # for now: the bounds tighten as the agents come to agree
        return all(self._own_suboptimality(agent) < tol for agent in doubtful)

    def is_bouncing(self, history: Sequence[Metrics]) -> bool:
        """Logistic losses grow only linearly, so too long a step oscillates and never overflows."""
        recent = [row["objective"] for row in history[-_STRIKES:]]
        half = len(recent) // 2
        if history[-1]["step"] < 25 * _STRIKES or not half:
            return False
        is_high = min(recent) > 2 * abs(history[0]["objective"]) + 1e-3 * self.loss_unit
        return is_high and min(recent[half:]) > 0.9 * min(recent[:half])

    @cached_property
    def curvature(self) -> Curvature:
        objective, members = self._precise, self.members
        low, high = self.single.curvature
        like = self.l2.new_empty(len(self.l2), objective.features.shape[1])
        whole, local = smoothness(lambda v: high * self._gram(v[:, None])[:, 0] + objective.l2 * v, like, members)
        if not whole:
            raise InputError("every feature is 0 in every row, so there is nothing to learn")
        counts, width = self.shards.counts, like.shape[1]
        squares = np.asarray((objective.features**2).sum(axis=1)).ravel()
        norms = squares * np.repeat(counts, counts) * objective.scale
        if self.class_weights is not None:
            norms *= self.class_weights.cpu()[self.shards.labels].numpy()
        mu, mu_local = self.mean_l2, self.l2
        entries = max(members.agents * width, self.shards.rows) * width
        if low and entries <= _MOST_GRAM_ENTRIES and width <= 1000:
            grams = low * self._gram(torch.eye(width).to(like).expand(len(like), -1, -1))
            mu += float(_least_eigenvalues(mean_of(grams, members)))
            mu_local = mu_local + _least_eigenvalues(grams)
        extremes = [high * norms.max() + float(self.l2.max()), -float(mu_local.min())]
        row, negated = members.max(torch.tensor(extremes, dtype=torch.float64))
        mu, least = (float(f"{value:.5g}") for value in (mu, -float(negated)))
        return Curvature(whole, min(mu, whole), local, least, rounded_up(row))

    def prepare(self, saved: Mapping[str, Any] | None) -> None:
        """Find `optimum`."""
        if saved is None:
            self._check_scales()
        stored = None if saved is None else saved["optimum"]
        self._take_optimum(*(stored or self._shared_minimum()))

    def _take_optimum(self, best: Tensor, least: float) -> None:
        self.optimum = best.to(self.device), least
        # Without an intercept the minimum can be so far above the labels' spread that its rounding exceeds tol.
        self.loss_unit = max(self.loss_unit, _LEAST_OF_MINIMUM * least)

    def _shared_minimum(self) -> tuple[Tensor, float]:
        config, shards, members = self.config, self.shards, self.members
        rows = shards.fingerprint, members.gather(shards.local_checksum), list(members.live)
        objective = config.model, config.prox, config.dtype, self.mean_l2, config.class_weight, not shards.scaling
        problem = repr((rows, objective, self._centre))
        # The runs of an experiment or a multirun mostly share their problem, and members come back.
        known = members.gather(problem in _last_solved)
        if any(known):
            best, least = _last_solved.pop(problem, (self._start, 0.0))
            both = torch.cat([best.to(self.device), self._start.new_tensor([least])])
            members.broadcast(both, known.index(True))
            _last_solved[problem] = both[:-1].clone(), float(both[-1])
        else:
            _last_solved[problem] = self._minimum()
        if len(_last_solved) > _MOST_SOLVED:
            del _last_solved[next(iter(_last_solved))]
        return _last_solved[problem]

    def _check_scales(self) -> None:
        """Refuse features on which a run would be called converged with coefficients that have not left 0."""
        config, curvatures = self.config, self._column_curvatures()
        is_usual = config.l2 == usual_l2(dataclasses.replace(config, l2=None), self.single.has_odds)
        if is_usual and curvatures[: self.single.in_features].sum() < _LEAST_OF_PENALTY * self.mean_l2:
            raise InputError(
                f"the features are so small that the usual l2={config.l2:g} would hold every coefficient near 0; "
                "set data.standardize=true, or another l2"
            )
        is_too_flat = (curvatures > 0) & (_WIDEST_CURVATURES * (curvatures + self.mean_l2) < curvatures.max())
        if config.tol and self._needs_one_step and is_too_flat.any():
            raise InputError(
                "the features' scales differ too much to find the minimum under this prox, which takes "
                "one step size for all; set data.standardize=true"
            )

    def _needs_for_errors(self) -> list[str]:
        return [*super()._needs_for_errors(), "they need the Hessian: set algorithm=newton"]

    def _test_margins(self) -> Tensor:
        margins = self._test.forward(self.single.weight[None])
        return margins if self.single.bias is None else margins + self.single.bias

    @cached_property
    def _test(self) -> Design:
        counts = np.array([len(self.shards.test_labels)])
        return design(as_matrix(self.shards.test_features), counts, self.dtype, self.device)

    def _own_suboptimality(self, agent: int) -> float:
        """The suboptimality of one agent's model on all agents' rows. A collective."""
        assert self.optimum is not None
        x, mean = self._evaluated
        local = self.members.local
        own = x[agent - local.start].clone() if agent in local else torch.zeros_like(mean)
        model = self.members.sum(own)
        total = self._precise.loss_sum(model.expand_as(x)) / self.shards.rows
        if agent in local:
            total += self._penalties(model) - self.optimum[1]
        return float(self.members.sum(total))

    @property
    def _needs_one_step(self) -> bool:
        hook = hook_of(self.single.weight)
        return hook is not None and not hook.takes_steps_per_entry

    def _minimum(self) -> tuple[Tensor, float]:
        hook, size = hook_of(self.single.weight), self.single.weight.numel()
        steps = 1 / self.curvature.L if self._needs_one_step else self._scaled_steps()

        def prox(x: Tensor) -> Tensor:
            assert hook is not None
            shape = (1, *self.single.weight.shape)
            step = steps[:size].view(shape) if isinstance(steps, Tensor) else steps
            hook.apply([x[:size].view(shape)], [step])
            return x

        whole = Problem(self._oracle, self._start, steps, prox if hook else None, self._hook_value, self.loss_unit)
        best = solve(whole, self.members)
        return best, float(self._oracle(best, True)[-1]) + self._hook_value(best)

    def _reweigh(self) -> None:
        self._precise.scale = self._objective.scale = self.members.agents / self.shards.rows
        self.optimum = None  # until the next evaluation, so that the steps go on at once
        vars(self).pop("curvature", None)

    def _spacing(self, step: int) -> int:
        """25 steps at first, and later between 1/64 and 1/32 of the steps so far."""
        return 25 * 2 ** max(0, (step // 800).bit_length() - 1)

    def _local_losses(self, dtype: torch.dtype) -> LinearObjective:
        shards, l2 = self.shards, self.l2.to(dtype)
        features, scale = as_matrix(shards.features), self.members.agents / shards.rows
        labels = shards.labels - self._centre if self._centre else shards.labels
        return LinearObjective(self.single, features, labels, shards.counts, scale, l2, self.class_weights)

    def _gram(self, v: Tensor) -> Tensor:
        """Each agent's scaled XᵀX times its vectors [agents, count, features]."""
        rows = self._precise.design
        return rows.backward(self._precise.weighted(rows.forward(v)).contiguous()) * self._precise.scale

    def _column_curvatures(self) -> Tensor:
        """A bound on the diagonal of the Hessian, without l2. The intercept's is last. A collective."""
        squares = self._start.new_tensor((self._precise.features**2).sum(axis=0)).flatten()
        return self.single.curvature[1] * self.members.sum(squares) / self.shards.rows

    def _scaled_steps(self) -> Tensor:
        """A safe step for each entry: a diagonal preconditioner for the centralised solve."""
        objective, members, high = self._precise, self.members, self.single.curvature[1]
        diagonal = self._column_curvatures() + self.mean_l2
        root = torch.where(diagonal > 0, diagonal, 1.0).rsqrt()[None]

        def scaled(v: Tensor) -> Tensor:
            each = self._gram((root * v).expand(len(self.l2), -1)[:, None])[:, 0]
            return root * (high * mean_of(each, members) + self.mean_l2 * root * v)

        steps = root**2 / (1.02 * largest_eigenvalues(scaled, root))
        return objective.flat(steps.expand(self.single.out_features, -1)[None])[0]

    def _oracle(self, x: Tensor, with_value: bool) -> Tensor:
        losses, each = self._precise, x.expand(len(self.l2), -1)
        value = losses.loss_sum(each) * losses.scale if with_value else x.new_zeros(())
        own = torch.cat([losses.gradient(each).sum(0), value[None]])
        total = self.members.sum(own) / self.members.agents
        total[-1] += self.mean_l2 / 2 * x.square().sum()
        return total

    def _penalties(self, x: Tensor) -> float:
        return self.mean_l2 / 2 * float(x.square().sum()) + self._hook_value(x)

    def _hook_value(self, x: Tensor) -> float:
        hook, weight = hook_of(self.single.weight), self.single.weight
        if hook is None:
            return 0.0
        point = x[: weight.numel()].view(weight.shape)
        return float(hook.value([point.to(self.dtype) if hook.operator.constraint else point]))


def _least_eigenvalues(matrices: Tensor) -> Tensor:
    values = torch.linalg.eigvalsh(matrices)
    return torch.where(values[:, 0] > 1e-10 * values[:, -1], values[:, 0], 0.0)
