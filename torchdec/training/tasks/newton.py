"""A linear model under Newton's method, which itself knows how far it is from the optimum."""

from __future__ import annotations

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torchdec._utils.errors import InputError, counted, warn
from torchdec._utils.text import shown
from torchdec.models.internal import LinearModel, SecondOrder
from torchdec.network import Network
from torchdec.optim.internal import Decentralized, Newton, expansion_size, solve, unpacked
from torchdec.training.config.settings import Config
from torchdec.training.tasks.coefficients import Uncertainty
from torchdec.training.tasks.linear import LinearTask, as_matrix, usual_l2
from torchdec.training.tasks.rescaling import Rescaling
from torchdec.training.tasks.shards import Shards
from torchdec.training.tasks.task import Metrics

_MOST_STEPS = 200
_FEWEST_GROUPS = 30
_COLLINEAR = 1e-10  # the share of a feature's square that others leave unexplained
_TOL, _NEARLY_LEVEL = 1e-20, 1e-7  # in units of the loss
_MOVING = 0.01  # the sum of squares by which a step still changes the rows' log odds
_AGAINST = 1e-14  # the share of that which may go against the rows' own classes, in a separation
_SETTLED = 1e-4  # the square of the next step's length, in standard errors
_FAR = 40  # steps further out, at which separated rows have no weight
_FLAT = 1e-10  # the share of its curvature at 0 that a direction keeps there, if no finite point is best along it


class NewtonTask(LinearTask):
    encodes_anew = True

    def __init__(
        self, config: Config, network: Network, shards: Shards, single: LinearModel, device: torch.device
    ) -> None:
        super().__init__(config, network, shards, single, device)
        features = as_matrix(shards.features)
        self._objective = SecondOrder(self.single, features, shards.labels, shards.counts, self.class_weights)
        self._has_free_bias = single.bias is not None and bool(config.data.get("bias"))
        self._rescaling = Rescaling(shards, network.agents)
        # At the last evaluation:
        self._gain, self._moves, self._moves_against = math.inf, 0.0, 0.0
        self._direction = torch.zeros_like(self._objective.l2)

    @staticmethod
    def fill_defaults(config: Config, classification: bool, batch_size: int | None) -> None:
        config.dtype, config.l2 = config.dtype or "float64", usual_l2(config, classification)
        if config.dtype != "float64" or config.batch_size:
            raise InputError("newton needs dtype=float64 and all rows; leave dtype and batch_size unset")
        if config.steps is None:
            config.steps, config.tol = _MOST_STEPS, _TOL if config.tol is None else config.tol

    @property
    def is_study(self) -> bool:
        return True

    @property
    def second_order(self) -> SecondOrder:
        return self._objective

    def follow_members(self) -> None:
        super().follow_members()
        objective, (outputs, width) = self._objective, self.single.weight.shape
        is_free = torch.ones(outputs, width + 1, dtype=torch.bool)
        if not self.mean_l2:
            is_free[:, self._redundant_features()] = False
        if outputs > 1:  # adding the same to all classes changes nothing
            is_free[0, :-1] &= self.mean_l2 > 0
            is_free[0, -1] = self.mean_l2 > 0 and not self._has_free_bias
        objective.is_free = torch.cat([is_free[:, :-1].flatten(), is_free[:, -1]])[: len(objective.l2)].to(self.device)

    def backward(self, step: int) -> None:
        """The method asks the objective itself."""

    @torch.no_grad()
    def evaluate(self, optimizer: Decentralized, final: bool) -> Metrics:
        objective, (x, mean) = self._objective, self._take_mean(optimizer)
        newton = cast(Newton, optimizer)
        outlook = newton.outlook()
        if outlook is None and final and optimizer.steps:  # it has just started again, and may take no further step
            expansion = unpacked(objective, mean, self._mean_expansion(mean))
            direction, decrement = expansion.newton_step(objective.is_free)
            outlook = expansion.value, direction, decrement / 2
        value, self._direction, gain = outlook or (self._value(mean), torch.zeros_like(mean), math.inf)
        gains = objective.gains(self._direction) if self._may_separate else mean[:0]
        moves = gains.square().sum(), gains.clamp(max=0).square().sum()
        sums, metrics = self._summary([*self._test_counts(), *moves], x, mean)
        right, tested, self._moves, self._moves_against = sums
        self._gain = float(self.members.broadcast(mean.new_tensor(gain)))
        metrics |= {"objective": value, "test_accuracy": right / tested if tested else None}
        if outlook is not None:
            metrics["suboptimality"] = 0.0 if self._gain < _TOL * self.loss_unit else self._gain
            metrics["distance"] = float(self._direction.norm()) / (float((mean + self._direction).norm()) or 1.0)
        newton.hold(self.lack_of_optimum() is not None)  # further out, rounding would hide that
        return metrics

    def next_evaluation(self, step: int) -> int:
        return step + 1 if self._may_separate else super().next_evaluation(step)

    def agents_are_within(self, tol: float, row: Metrics) -> bool:
        is_near = row.get("suboptimality", math.inf) <= tol * self.loss_unit
        return is_near and self._moves < _MOVING

    def lack_of_optimum(self) -> str | None:
        """A direction that helps some rows and harms none proves it, and so does a level loss far from any rest."""
        if self._moves < _MOVING or self._gain > _NEARLY_LEVEL:
            return None
        if self._moves_against > _AGAINST * self._moves and self._gain > _TOL:
            return None
        weight = self.single.weight
        sizes = (self._direction[: weight.numel()].view_as(weight).abs().amax(0) * self._spreads).cpu()
        leading = [k for k in sizes.argsort(descending=True).tolist() if sizes[k] > 0.1 * sizes.max()]
        names = list(map(shown, self.terms.named(leading)))
        subject = f"{names[0]} separates" if len(names) == 1 else f"{', '.join(names[:6])} together separate"
        cure = "set data.missing=drop" if set(leading) <= set(self.terms.marks) else "merge rare values"
        return (
            f"{subject if names else 'the intercept separates'} the classes, in some rows or all, so a coefficient "
            f"would grow without end; {cure}, leave the column out with data.ignore, or set l2=0.001"
        )

    @property
    def _may_separate(self) -> bool:
        return self.single.has_odds and not self.mean_l2

    @property
    def _freedom(self) -> int:
        """The residual degrees of freedom."""
        return self.shards.rows - int(self._objective.is_free.sum())

    def _reweigh(self) -> None:
        self._rescaling.follow(self.members)
        objective = self._objective
        objective.scale = self.members.agents / self.shards.rows
        objective.l2.fill_(self.mean_l2)
        if self._has_free_bias:
            objective.l2[self.single.weight.numel() :] = 0

    def _spacing(self, step: int) -> int:
        return max(1, step // 32)

    def _redundant_features(self) -> list[int]:
        """Those that are combinations of others, with reference levels tried last. It sets `left_out`."""
        terms, gram = self.terms, self.members.sum(self._objective.gram()) / self.shards.rows
        width, last = len(terms.names), [*terms.marks, *terms.references]
        self._spreads = (gram.diagonal() - gram[-1] ** 2)[:-1].clamp(min=0).sqrt()
        intercept = [] if self.single.bias is None else [width]
        order = [*intercept, *sorted(set(range(width)).difference(last)), *last]
        # Hosts may round differently, so one decides.
        found = self.members.gather(_dependencies(gram.cpu().numpy(), order))[0]
        self.left_out = [feature for feature, _ in found if feature not in terms.references]
        self._causes = []
        for feature, others in (each for each in found if each[0] in self.left_out):
            names = ", ".join(map(shown, terms.named(k for k in others if k < width)[:6]))
            cause = f"is collinear with {names}" if names else "is the same in every row"
            if not names and not self.shards.scaling:
                cause += ", or so nearly that it needs data.standardize=true"
            self._causes.append(f"{shown(terms.names[feature])} {cause}, so it gets no coefficient")
        for cause in self._causes[:8] if self.members.rank == 0 else ():
            warn(cause)
        return [feature for feature, _ in found]

    def remarks(self) -> list[str]:
        return self._causes if self.left_out else []

    def _needs_for_errors(self) -> list[str]:
        if needs := super()._needs_for_errors():
            return needs
        if self.lack_of_optimum():
            return []
        if self._freedom <= 0:
            return ["there are no more rows than coefficients: leave some columns out with data.ignore"]
        dispersion = 1.0 if self.single.has_odds else self._variance()
        is_settled = self._gain <= max(_TOL * self.loss_unit, _SETTLED * dispersion / (2 * self.shards.rows))
        if self._moves >= _MOVING or not is_settled:
            return ["the fit has not converged: leave steps and tol unset"]
        return []

    def _uncertainty(self) -> Uncertainty:
        x, is_free = self._point(), self._objective.is_free
        information = self._information(x)
        if not (cause := self.lack_of_optimum()):
            return self._from_inverse(solve(information, torch.eye(len(x)).to(x), is_free), x)
        # In the limit the separated rows have no weight, and what the other rows determine has its usual errors.
        finite, unbounded = _split(self._information(x + _FAR * self._direction), self._information(0 * x), is_free)
        if not finite.shape[1] or self._freedom <= 0:
            return Uncertainty(f"no standard errors, as {cause}", unbounded=unbounded.T.cpu().numpy())
        found = self._from_inverse(finite @ torch.linalg.solve(finite.T @ information @ finite, finite.T), x)
        note = f"{found.note}; the terms without a finite value are empty, and the rest are those of the other rows"
        return found._replace(note=note, unbounded=unbounded.T.cpu().numpy())

    def _from_inverse(self, inverse: Tensor, x: Tensor) -> Uncertainty:
        rows, freedom = self.shards.rows, self._freedom
        are_grouped = self.members.gather(self.shards.details.groups is not None)
        if not any(are_grouped):
            if self.single.has_odds:
                return Uncertainty("standard errors from the observed information", inverse.cpu().numpy())
            note = f"ordinary standard errors, and p-values from Student's t on {freedom:,} degrees of freedom"
            return Uncertainty(note, (inverse * self._variance()).cpu().numpy(), freedom)
        meat, groups = self._clustered(x)
        if groups < 2:
            return Uncertainty("no standard errors, as all rows are in one group: check data.group")
        sandwich = inverse @ meat @ inverse * (groups / (groups - 1) * (rows - 1) / freedom)
        note = f"standard errors clustered in {counted(groups, 'group')}"
        if groups < _FEWEST_GROUPS:
            note += ", which are too few to trust them"
        if not all(are_grouped):
            note += f"; {self.members.name_of(are_grouped.index(False))} has no data.group, so each of its rows is one"
        return Uncertainty(note, sandwich.cpu().numpy())

    def _information(self, x: Tensor) -> Tensor:
        """The Hessian of the sum of all rows' losses. A collective."""
        return unpacked(self._objective, x, self._mean_expansion(x)).hessian * self.shards.rows

    def _mean_expansion(self, x: Tensor) -> Tensor:
        own = x.new_empty(len(self.members.local), expansion_size(len(x)))
        self._objective.expansions(x, out=own)
        return self.members.mean(own)

    def _clustered(self, x: Tensor) -> tuple[Tensor, int]:
        """The sum of the squares of the groups' scores, and their number. No group spans two files."""
        shards, members = self.shards, self.members
        given = shards.details.groups
        groups = torch.from_numpy(np.arange(len(shards.labels)) if given is None else given).long()
        count = groups.max() + 1 if shards.has_own_tests else members.max(groups.max() + 1)
        scores = self._objective.scores(x, groups.to(self.device), int(count))
        sizes = torch.bincount(groups, minlength=int(count))
        if shards.has_own_tests:
            return members.sum(scores.T @ scores), int(members.sum(sizes.count_nonzero()))
        return members.sum(scores).T @ scores, int(members.sum(sizes).count_nonzero())

    def _variance(self) -> float:
        """Of the residuals of a regression without a penalty. A collective."""
        return 2 * self._value(self._point()) * self.shards.rows / self._freedom

    def _value(self, x: Tensor) -> float:
        """The objective. A collective."""
        loss = float(self.members.sum(x.new_tensor(self._objective.loss_sum(x))))
        return loss / self.shards.rows + float(self._objective.l2 @ x.square()) / 2

    def _point(self) -> Tensor:
        return parameters_to_vector(self.single.parameters()).detach()


def _split(far: Tensor, at_zero: Tensor, is_free: Tensor) -> tuple[Tensor, Tensor]:
    """The directions, as columns, along which the Hessian keeps some curvature far out, and those where it keeps none.

    They are the generalized eigenvectors of the two Hessians, and so do not depend on the features' units.
    """
    free = is_free.nonzero()[:, 0]
    scale = at_zero.diagonal()[free].rsqrt()
    values, vectors = torch.linalg.eigh(at_zero[free][:, free] * scale * scale[:, None])
    whitening = far.new_zeros(len(far), len(free))
    whitening[free] = scale[:, None] * vectors * values.clamp(min=1e-16).rsqrt()
    shares, vectors = torch.linalg.eigh(whitening.T @ far @ whitening)
    directions, is_flat = whitening @ vectors, shares < _FLAT + 1e-15 / values[0].clamp(min=1e-16)
    return directions[:, ~is_flat], directions[:, is_flat]


def _dependencies(gram: np.ndarray, order: list[int]) -> list[tuple[int, list[int]]]:
    """Each feature that is a combination of earlier ones in this order, with those: a Cholesky factorisation."""
    from scipy.linalg import solve_triangular

    norms = np.sqrt(gram.diagonal())
    norms = np.where(norms > 0, norms, 1.0)
    gram, factor = gram / norms / norms[:, None], np.zeros((len(gram), len(order)))
    kept: list[int] = []
    found = []
    for feature in order:
        known = factor[:, : len(kept)]
        rest = gram[feature] - known @ known[feature]
        if rest[feature] > _COLLINEAR:
            factor[:, len(kept)] = rest / math.sqrt(rest[feature])
            kept.append(feature)
        else:
            shares = solve_triangular(known[kept].T, known[feature]) if kept else np.zeros(0)
            found.append((feature, [kept[k] for k in np.flatnonzero(abs(shares) > 1e-6)]))
    return found
