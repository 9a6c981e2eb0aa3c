"""NumPy .npz archives."""

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.files import PathLike
from torchdec.data._data import Data

_FEATURES = ("features", "x", "data")
_LABELS = ("labels", "y", "target")


def read_npz(path: PathLike, arrays: dict[str, np.ndarray], label: str | int | None) -> Data:
    """The features and labels among these arrays. `label` gives the labels' array another name."""
    kinds = (_FEATURES, _LABELS if label is None else (str(label),))
    features, labels = (_find(path, arrays, stems, "{}", "{}_train", "train_{}") for stems in kinds)
    if features is None or labels is None:
        raise InputError(
            f"{path} needs arrays named features and {kinds[1][0]}, but holds "
            f"{', '.join(list(arrays)[:12])}; save it with numpy.savez(path, features=..., {kinds[1][0]}=...)"
        )
    test_features, test_labels = (_find(path, arrays, stems, "{}_test", "test_{}") for stems in kinds)
    return Data(features, labels, test_features, test_labels, source=str(path))


def rows_to_predict(path: PathLike, arrays: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray | None]:
    """The features, and the labels if there are any."""
    features = next(iter(arrays.values())) if len(arrays) == 1 else _find(path, arrays, _FEATURES, "{}")
    if features is None:
        raise InputError(f"{path} needs an array named features, but holds {', '.join(list(arrays)[:12])}")
    return features, _find(path, arrays, _LABELS, "{}") if len(arrays) > 1 else None


def _find(path: PathLike, arrays: dict[str, np.ndarray], stems: tuple[str, ...], *forms: str) -> np.ndarray | None:
    wanted = {form.format(stem).lower() for stem in stems for form in forms}
    found = [name for name in arrays if name.lower() in wanted]
    if len(found) > 1:
        raise InputError(f"{path} holds both {found[0]!r} and {found[1]!r}; keep one of them")
    return arrays[found[0]] if found else None
