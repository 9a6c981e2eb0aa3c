"""NumPy .npz archives."""

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.files import File, load_arrays
from torchdec.data._data import Data

_FEATURES = ("features", "x", "data")
_LABELS = ("labels", "y", "target")


class Archive:
    def __init__(self, file: File) -> None:
        self._path, self._arrays = file.path, load_arrays(file)
        self._contents = ", ".join(list(self._arrays)[:12])

    def data(self, label: str | int | None) -> Data:
        """`label` gives the labels' array another name."""
        names = _LABELS if label is None else (str(label),)
        x, y = (self._find(stems, "{}", "{}_train", "train_{}") for stems in (_FEATURES, names))
        if x is None or y is None:
            raise InputError(
                f"{self._path} needs arrays named features and {names[0]}, but holds "
                f"{self._contents}; save it with numpy.savez(path, features=..., {names[0]}=...)"
            )
        test_x, test_y = (self._find(stems, "{}_test", "test_{}") for stems in (_FEATURES, names))
        return Data(x, y, test_x, test_y, source=str(self._path))

    def rows_to_predict(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The features, and the labels if there are any."""
        if len(self._arrays) == 1:
            return next(iter(self._arrays.values())), None
        if (features := self._find(_FEATURES, "{}")) is None:
            raise InputError(f"{self._path} needs an array named features, but holds {self._contents}")
        return features, self._find(_LABELS, "{}")

    def _find(self, stems: tuple[str, ...], *forms: str) -> np.ndarray | None:
        wanted = {form.format(stem).lower() for stem in stems for form in forms}
        found = [name for name in self._arrays if name.lower() in wanted]
        if len(found) > 1:
            raise InputError(f"{self._path} holds both {found[0]!r} and {found[1]!r}; keep one of them")
        return self._arrays[found[0]] if found else None
