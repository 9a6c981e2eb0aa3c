"""A linear model as a table: named terms on the columns' own scale, with Wald tests where they are valid."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from torchdec._utils.text import as_text
from torchdec.models.internal import LinearModel
from torchdec.training.tasks.shards import Shards
from torchdec.training.tasks.terms import Terms

_LEVEL = 0.95


class Uncertainty(NamedTuple):
    """
    Attributes:
        note: How the standard errors are computed; or why there are none, and how to get them.
        covariance: Of the model's flat parameters.
        freedom: The degrees of freedom of Student's t, where that takes the place of the normal distribution.
        unbounded: The directions, as rows, along which no finite point is best. Each is about a standard error long.
        is_valid: If not, the covariance serves only to tell which terms are unbounded.
    """

    note: str
    covariance: np.ndarray | None = None
    freedom: int | None = None
    unbounded: np.ndarray | None = None
    is_valid: bool = True


class Coefficients(NamedTuple):
    """
    Attributes:
        terms: The name of each row.
        classes: Of each row of a multinomial model, the class that it compares with the first.
        numbers: By name, the other columns of coefficients.csv. NaN is an empty cell.
        references: The terms that are a reference level.
        unbounded: The rows that have no finite value.
        note: As of `Uncertainty`.
    """

    terms: list[str]
    classes: list[str] | None
    numbers: dict[str, np.ndarray]
    references: list[str]
    unbounded: set[int]
    note: str


def coefficients(
    model: LinearModel, shards: Shards, terms: Terms, uncertainty: Uncertainty, left_out: Collection[int]
) -> Coefficients:
    """`left_out` are the features that the fit could not tell from others."""
    from scipy import special

    def reported(flat: np.ndarray) -> np.ndarray:
        return _on_own_scale(flat, model, shards, terms)

    values = reported(np.concatenate([p.detach().cpu().double().numpy().ravel() for p in model.parameters()]))
    errors = np.full_like(values, np.nan)
    if (covariance := uncertainty.covariance) is not None:
        both_sides = reported(reported(covariance).reshape(len(covariance), -1).T).reshape(values.size, -1)
        errors = np.sqrt(both_sides.diagonal().clip(0)).reshape(values.shape)
    has_intercept = model.bias is not None or values[:, 0].any()
    blank = [1 + feature for feature in (*left_out, *terms.absent)]
    values[:, blank] = errors[:, [*blank, *(1 + feature for feature in terms.references)]] = np.nan
    is_unbounded = np.zeros(values.shape, bool)
    if uncertainty.unbounded is not None:
        is_unbounded = np.linalg.norm(reported(uncertainty.unbounded), axis=0) > 1e-4 * np.nan_to_num(errors)
        is_unbounded[:, blank] = False
        values[is_unbounded] = errors[is_unbounded] = np.nan
    if not uncertainty.is_valid:
        errors[:] = np.nan
    first = 0 if has_intercept else 1
    names, values, errors = ["intercept", *terms.names][first:], values[:, first:].ravel(), errors[:, first:].ravel()

    freedom, upper = uncertainty.freedom, (1 + _LEVEL) / 2
    reach = errors * (special.ndtri(upper) if freedom is None else special.stdtrit(freedom, upper))
    with np.errstate(all="ignore"):
        z, odds = values / errors, np.exp(values) if model.has_odds else np.full_like(values, np.nan)
    p = 2 * (special.ndtr(-abs(z)) if freedom is None else special.stdtr(freedom, -abs(z)))
    if has_intercept:  # the odds of a row of zeros are no ratio
        odds[:: len(names)] = np.nan
    numbers = {"coefficient": values, "std_error": errors, "z": z, "p": p}
    numbers |= {"ci_low": values - reach, "ci_high": values + reach, "odds_ratio": odds}
    compared = [as_text(label) for label in (shards.classes or ())[1:]] if model.out_features > 1 else []
    classes = [label for label in compared for _ in names] or None
    references = [terms.names[feature] for feature in terms.references]
    unbounded = set(np.flatnonzero(is_unbounded[:, first:]).tolist())
    return Coefficients(names * max(1, len(compared)), classes, numbers, references, unbounded, uncertainty.note)


def _on_own_scale(flat: np.ndarray, model: LinearModel, shards: Shards, terms: Terms) -> np.ndarray:
    """From parameters [..., size] to [..., outputs, 1 + features], the intercept first. It is linear."""
    size, scaling = model.weight.numel(), shards.scaling
    weight = flat[..., :size].reshape(*flat.shape[:-1], *model.weight.shape).copy()
    intercept = np.zeros(weight.shape[:-1]) if model.bias is None else flat[..., size:].copy()
    if scaling:
        weight /= scaling["scale"].numpy().ravel()
        intercept -= weight @ scaling["mean"].numpy().ravel()
    for levels, first in zip(terms.categories.values(), terms.references, strict=True):
        intercept += (reference := weight[..., first].copy())
        weight[..., levels.start : levels.stop] -= reference[..., None]
    values = np.concatenate([intercept[..., None], weight], -1)
    return values[..., 1:, :] - values[..., :1, :] if model.out_features > 1 else values
