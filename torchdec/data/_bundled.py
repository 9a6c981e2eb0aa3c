"""Small real data sets that come with scikit-learn, and so need no download."""

import importlib.util
from pathlib import Path

import numpy as np

from torchdec._utils import random as _random
from torchdec.data._data import Data

_MEASURES = (
    *("radius", "texture", "perimeter", "area", "smoothness"),
    *("compactness", "concavity", "concave points", "symmetry", "fractal dimension"),
)


def _split(name: str, features: np.ndarray, labels: np.ndarray, columns: list[str] | None = None) -> Data:
    """The same shuffled 80/20 split in every run, whatever its seed."""
    order = np.argsort(_random.uniform(0, "split", 0, [0], len(labels))[0], kind="stable")
    train, test = np.split(order, [round(0.8 * len(labels))])
    return Data(features[train], labels[train], features[test], labels[test], name, columns)


def _table(name: str, skipped: int = 0) -> tuple[np.ndarray, np.ndarray] | None:
    """The features and labels in one of scikit-learn's files, since importing it takes most of a short run.

    None if the file is no longer there.
    """
    package = importlib.util.find_spec("sklearn")
    path = Path(package.origin).parent / "datasets" / "data" / name if package and package.origin else None
    if path is None or not path.is_file():
        return None
    table = np.loadtxt(path, delimiter=",", skiprows=skipped)
    return table[:, :-1], table[:, -1].astype(np.int64)


def _loaded(name: str) -> tuple[np.ndarray, np.ndarray]:
    from sklearn import datasets

    return getattr(datasets, f"load_{name}")(return_X_y=True)


def breast_cancer() -> Data:
    """Wisconsin diagnostic breast cancer: 455 training and 114 test rows of 30 unscaled features."""
    features, labels = _table("breast_cancer.csv", skipped=1) or _loaded("breast_cancer")
    columns = [form.format(measure) for form in ("mean {}", "{} error", "worst {}") for measure in _MEASURES]
    return _split("breast_cancer", features, labels, columns)


def digits() -> Data:
    """Handwritten digits: 1,438 training and 359 test images shaped [1, 8, 8], in [0, 1]."""
    features, labels = _table("digits.csv.gz") or _loaded("digits")
    return _split("digits", (features.reshape(-1, 1, 8, 8) / 16).astype(np.float32), labels)
