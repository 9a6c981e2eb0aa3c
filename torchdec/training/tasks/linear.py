"""What all ways to train a linear model share."""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchdec._utils.sparse import Matrix
from torchdec.models.internal import LinearModel, predicted
from torchdec.optim.internal import Decentralized
from torchdec.training.config.settings import Config
from torchdec.training.tasks.coefficients import Coefficients, Uncertainty, coefficients
from torchdec.training.tasks.scores import mean_and_variance
from torchdec.training.tasks.task import Task
from torchdec.training.tasks.terms import Terms

MOST_NEWTON_PARAMETERS = 2000


class LinearTask(Task):
    """`left_out` are the features that the fit cannot tell from others."""

    single: LinearModel
    is_convex = True
    left_out: Collection[int] = ()

    @cached_property
    def terms(self) -> Terms:
        return Terms.of(self.shards)

    @property
    def is_study(self) -> bool:
        return bool(self.config.data.get("encode"))

    def follow_members(self) -> None:
        super().follow_members()
        if not self.single.has_odds:
            mean, variance = mean_and_variance(self.single.targets(self.shards.labels).double(), self.members.sum)
            self.loss_unit = (variance or mean**2) / 2 or 1.0
        absent = []
        if levels := [level for each in self.terms.categories.values() for level in each]:
            largest, scaling = torch.as_tensor(self.shards.features).amax(0), self.shards.scaling
            values = (largest * scaling["scale"] + scaling["mean"] if scaling else largest).tolist()
            absent = [level for level in levels if values[level] < 0.5]
        self.terms = self.terms._replace(absent=set(absent).intersection(*self.members.gather(absent)))

    @torch.no_grad()
    def margins(self, *, of_tests: bool) -> Tensor:
        features = as_matrix(self.shards.test_features if of_tests else self.shards.features)
        weight = self.single.weight.double().cpu()
        is_dense = isinstance(features, np.ndarray)  # then not by NumPy, whose threads would compete with torch's
        margins = torch.as_tensor(features) @ weight.T if is_dense else torch.as_tensor(features @ weight.numpy().T)
        return margins if self.single.bias is None else margins + self.single.bias.cpu()

    def coefficients(self) -> Coefficients:
        needs, size = self._needs_for_errors(), sum(p.numel() for p in self.single.parameters())
        if size > MOST_NEWTON_PARAMETERS:  # then no other cure would help
            limit = f"the Hessian of at most {MOST_NEWTON_PARAMETERS:,} parameters, and this model has {size:,}"
            needs = [f"they need {limit}: leave some columns out with data.ignore"]
        uncertainty = self._uncertainty() if not needs or self.lack_of_optimum() else Uncertainty("")
        if needs:
            uncertainty = uncertainty._replace(note=f"no standard errors, as {'; and as '.join(needs)}", is_valid=False)
        return coefficients(self.single, self.shards, self.terms, uncertainty, self.left_out)

    def _needs_for_errors(self) -> list[str]:
        """Each reason that there are no standard errors, with its cure."""
        config = self.config
        causes = {
            f"l2={config.l2:g} shrinks the coefficients: set l2=0": self.mean_l2 > 0,
            "the prox biases the coefficients: set prox=none": config.prox.get("_target_"),
            "class weights distort the likelihood: leave class_weight out": config.class_weight,
            "centred columns need an intercept: set model.bias=true": (
                self.single.bias is None and self.shards.scaling and self.shards.scaling["mean"].any()
            ),
            "least squares misjudges a label of two classes: set model=logistic": (
                self.shards.classes and not self.single.has_odds
            ),
        }
        return [cause for cause, holds in causes.items() if holds]

    def _uncertainty(self) -> Uncertainty:
        raise NotImplementedError

    def _take_mean(self, optimizer: Decentralized) -> tuple[Tensor, Tensor]:
        """The local agents' outputs, and the mean of all, which `single` then holds."""
        x = optimizer.flat_solution().double()
        mean = self.members.mean(x)
        params = list(self.single.parameters())
        for param, values in zip(params, mean.split([p.numel() for p in params]), strict=True):
            param.copy_(values.view(param.shape))
        return x, mean

    def _test_counts(self) -> tuple[int, int]:
        """How many of this process's test rows `single` gets right, and how many there are. A collective."""
        labels, right, tested = self.shards.test_labels, 0, 0
        if self.shards.classes is not None and len(labels) and self.tests_average:
            right, tested = int((predicted(self._test_margins()).cpu() == labels).sum()), len(labels)
        return (right, tested) if self.may_tell(right, tested - right) else (0, 0)

    def _test_margins(self) -> Tensor:
        return self.margins(of_tests=True)


def usual_l2(config: Config, classification: bool) -> float:
    return (1e-2 if classification else 0.0) if config.l2 is None else config.l2


def as_matrix(features: Matrix) -> Matrix:
    if isinstance(features, np.ndarray):
        return features.reshape(len(features), math.prod(features.shape[1:])).astype(np.float64, copy=False)
    return features
