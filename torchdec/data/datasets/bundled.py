"""Small real data sets that come with scikit-learn, and so need no download."""

import importlib.util
from pathlib import Path

import numpy as np

from torchdec._utils.random import uniform
from torchdec.data._data import Data

_MEASURES = (
    *("radius", "texture", "perimeter", "area", "smoothness"),
    *("compactness", "concavity", "concave points", "symmetry", "fractal dimension"),
)


def breast_cancer() -> Data:
    """Wisconsin diagnostic breast cancer: 455 training and 114 test rows of 30 unscaled columns."""
    features, labels = _table("breast_cancer", "csv", skipped=1)
    columns = [form.format(m) for form in ("mean {}", "{} error", "worst {}") for m in _MEASURES]
    return _split("breast_cancer", features, labels, columns)


def digits() -> Data:
    """Handwritten digits: 1,438 training and 359 test images shaped [1, 8, 8], in [0, 1]."""
    features, labels = _table("digits", "csv.gz")
    return _split("digits", (features.reshape(-1, 1, 8, 8) / 16).astype(np.float32), labels)


def _table(name: str, suffix: str, skipped: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Straight from scikit-learn's file if it is there, as the import takes most of a short run."""
    package = importlib.util.find_spec("sklearn")
    path = Path((package and package.origin) or "").parent / f"datasets/data/{name}.{suffix}"
    if not (package and path.is_file()):
        return getattr(importlib.import_module("sklearn.datasets"), f"load_{name}")(return_X_y=True)
    table = np.loadtxt(path, delimiter=",", skiprows=skipped)
    return table[:, :-1], table[:, -1].astype(np.int64)


def _split(name: str, x: np.ndarray, y: np.ndarray, columns: list[str] | None = None) -> Data:
    """The same shuffled 80/20 split in every run, whatever its seed."""
    order = np.argsort(uniform(0, "split", 0, [0], len(y))[0], kind="stable")
    train, test = np.split(order, [round(0.8 * len(y))])
    return Data(x[train], y[train], x[test], y[test], name, columns)
