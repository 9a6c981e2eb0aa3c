"""Small real data sets that come with scikit-learn, and so need no download."""

import numpy as np

from torchdec import _random
from torchdec.data._data import Data


def _split(name: str, features: np.ndarray, labels: np.ndarray, columns: list[str] | None = None) -> Data:
    """The same shuffled 80/20 split in every run, whatever its seed."""
    order = np.argsort(_random.uniform(0, "split", 0, [0], len(labels))[0], kind="stable")
    train, test = np.split(order, [round(0.8 * len(labels))])
    return Data(features[train], labels[train], features[test], labels[test], name, columns)


def breast_cancer() -> Data:
    """Wisconsin diagnostic breast cancer: 455 training and 114 test rows of 30 unscaled features."""
    from sklearn.datasets import load_breast_cancer

    bunch = load_breast_cancer()
    return _split("breast_cancer", bunch.data, bunch.target, bunch.feature_names.tolist())


def digits() -> Data:
    """Handwritten digits: 1,438 training and 359 test images shaped [1, 8, 8], in [0, 1]."""
    from sklearn.datasets import load_digits

    bunch = load_digits()
    return _split("digits", (bunch.images[:, None] / 16).astype(np.float32), bunch.target)
