"""Random problems of a chosen size and difficulty, each a function of its seed alone."""

import numpy as np

from torchdec._utils.errors import InputError, integer, number
from torchdec._utils.limits import MAX_AGENTS, MAX_FEATURES, MAX_UNPACKED_BYTES
from torchdec._utils.random import generator
from torchdec._utils.sparse import Matrix
from torchdec.data._data import Data


def synthetic_classification(
    samples: int = 2000,
    features: int = 20,
    classes: int = 2,
    *,
    density: float = 1.0,
    scale_spread: float = 1.0,
    test_samples: int = 500,
    seed: int = 0,
) -> Data:
    """Gaussian rows, with labels from 0 up drawn from a random multinomial logistic model.

    Args:
        samples: the number of training rows.
        features: the number of columns.
        classes: the number of classes.
        density: the share of each row that is not zero. Below 1 the features are sparse.
        scale_spread: the first column's scale over the last one's. The labels do not change.
        test_samples: the number of test rows, which may be 0.
        seed: fixes every draw.
    """
    classes = integer("classes", classes, least=2)
    return _linear(samples, test_samples, features, density, scale_spread, seed, classes=classes)


def synthetic_regression(
    samples: int = 2000,
    features: int = 20,
    *,
    density: float = 1.0,
    scale_spread: float = 1.0,
    noise: float = 0.1,
    test_samples: int = 500,
    seed: int = 0,
) -> Data:
    """Gaussian rows, with a linear target of variance near 1 plus noise of deviation `noise`.

    The other arguments are those of `synthetic_classification`.
    """
    noise = number("noise", noise, least=0)
    return _linear(samples, test_samples, features, density, scale_spread, seed, noise=noise)


def synthetic_lasso(agents: int, *, noise: float = 0.1, seed: int = 0) -> Data:
    """The constrained LASSO problem of the DDA paper, section V.A, for the contiguous partition.

    Each agent has 60 rows of 50 features, and the Hessian of its mean loss has eigenvalues from
    exactly 0.5 to exactly 1. The signal, about a quarter of it not zero, has ℓ1 norm 10, so the
    paper's radius is 11.
    """
    rows, features = 60, 50
    agents, noise = integer("agents", agents, most=MAX_AGENTS), number("noise", noise, least=0)
    _check_size(agents * rows * features)
    rng = generator(seed, "synthetic_lasso")
    chance = rng.random(features)
    signal = rng.standard_normal(features) * ((chance < 0.25) | (chance == chance.min()))
    signal *= 10 / np.abs(signal).sum()
    blocks, targets = [], []
    for agent in range(agents):
        rng = generator(seed, "synthetic_lasso", agent)
        left, singular, right = np.linalg.svd(rng.standard_normal((rows, features)), False)
        curvature = np.interp(singular, singular[[-1, 0]], [0.5, 1.0])
        blocks.append((left * np.sqrt(rows * curvature)) @ right)
        targets.append(blocks[-1] @ signal + noise * rng.standard_normal(rows))
    return Data(np.concatenate(blocks), np.concatenate(targets), source="synthetic_lasso")


def _check_size(values: int) -> None:
    if 8 * values > MAX_UNPACKED_BYTES:
        raise InputError(
            f"this synthetic data would take {8 * values / 2**30:,.0f} GiB, over the limit of "
            f"{MAX_UNPACKED_BYTES / 2**30:g} GiB; ask for fewer rows or features, or a lower density"
        )


def _linear(
    samples: int,
    test_samples: int,
    features: int,
    density: float,
    scale_spread: float,
    seed: int,
    classes: int = 0,
    noise: float = 0.0,
) -> Data:
    """Rows labelled by one random linear model: with `classes`, or else with a noisy target."""
    name, outputs = "synthetic_classification" if classes else "synthetic_regression", classes or 1
    samples, test_samples = integer("samples", samples), integer("test_samples", test_samples, least=0)
    features = integer("features", features, most=MAX_FEATURES)
    filled = max(1, round(number("density", density, above=0, most=1) * features))
    _check_size((samples + test_samples) * (filled + outputs) + features * outputs)
    scales = np.geomspace(1, 1 / number("scale_spread", scale_spread, least=1), features)
    weights = generator(seed, name).standard_normal((features, outputs)) / np.sqrt(filled)

    def label(scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if classes:
            return (3 * scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
        return scores[:, 0] + noise * rng.standard_normal(len(scores))

    def draw(rows: int, part: int) -> tuple[Matrix, np.ndarray]:
        rng = generator(seed, name, part)
        values = rng.standard_normal((rows, filled))
        if density == 1:
            return values * scales, label(values @ weights, rng)
        from scipy.sparse import csr_array

        # One entry in each of `filled` bands of columns: distinct and sorted, at any width.
        bands = np.arange(filled + 1) * features // filled
        columns = rng.integers(bands[:-1], bands[1:], size=(rows, filled)).ravel()
        matrix = csr_array((values.ravel(), columns, np.arange(rows + 1) * filled), shape=(rows, features))
        labels = label(matrix @ weights, rng)
        matrix.data *= scales[columns]
        return matrix, labels

    test = draw(test_samples, 1) if test_samples else (None, None)
    return Data(*draw(samples, 0), test[0], test[1], source=name)
