"""Public tabular data sets from the LIBSVM collection (Chang and Lin) and the UCI repository.

`root` is the folder of the files. The rows stay in file order unless `shuffle` is set.
"""

import contextlib
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from torchdec._utils.errors import InputError, switch
from torchdec._utils.files import PathLike
from torchdec._utils.random import generator
from torchdec.data._data import Data
from torchdec.data._file import from_file
from torchdec.data.datasets.download import data_root, download, find

_LIBSVM = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"
_UCI = "https://archive.ics.uci.edu/ml/machine-learning-databases/"


class _File(NamedTuple):
    url: str
    format: str
    rows: int
    features: int

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    def find(self, folder: Path) -> Path | None:
        name = self.name.removesuffix(".bz2")
        return find(folder, [name, name + ".txt"])  # browsers add .txt

    def download(self, folder: Path) -> Path:
        return download([self.url], folder / self.name, self.read)

    def read(self, path: Path) -> Data:
        data = from_file(path, format=self.format)
        rows, features = data.features.shape
        if self.format == "libsvm" and features == self.features - 1:  # a9a.t lacks the last
            data.features.resize(rows, features := self.features)
        if (rows, features) != (self.rows, self.features):
            raise InputError(
                f"{path} has {rows:,} rows of {features} features, not {self.rows:,} of {self.features}.\n"
                f"Replace it with {self.url}, or read it as it is with data=file."
            )
        return data


_FILES = {
    "a9a": _File(_LIBSVM + "a9a", "libsvm", 32_561, 123),
    "w8a": _File(_LIBSVM + "w8a", "libsvm", 49_749, 300),
    "ijcnn1": _File(_LIBSVM + "ijcnn1.bz2", "libsvm", 49_990, 22),
    "banknote": _File(_UCI + "00267/data_banknote_authentication.txt", "csv", 1_372, 4),
    "spambase": _File(_UCI + "spambase/spambase.data", "csv", 4_601, 57),
}
_TEST_FILES = {"a9a": _File(_LIBSVM + "a9a.t", "libsvm", 16_281, 123)}


def _load(name: str, root: PathLike | None, shuffle: bool, seed: int) -> Data:
    shuffle = switch("shuffle", shuffle)
    folder, file, test_file = data_root(root), _FILES[name], _TEST_FILES.get(name)
    if (path := file.find(folder)) is None:
        # The test file comes first, so that a process which finds the training file finds both.
        if test_file and not test_file.find(folder):
            with contextlib.suppress(InputError):
                test_file.download(folder)
        path = file.download(folder)
    data = replace(file.read(path), source=name)
    if shuffle:
        order = generator(seed, "shuffle").permutation(len(data.labels))
        data = replace(data, features=data.features[order], labels=data.labels[order])
    if test_file and (path := test_file.find(folder)):
        test = test_file.read(path)
        data = replace(data, test_features=test.features, test_labels=test.labels)
    elif test_file:
        warnings.warn(f"{name} has no test rows; for them, save {test_file.url} in {folder}", stacklevel=3)
    return data


def a9a(root: PathLike | None = None, *, shuffle: bool = False, seed: int = 0) -> Data:
    """Income from the census (UCI Adult): 32,561 and 16,281 sparse rows of 123 features."""
    return _load("a9a", root, shuffle, seed)


def w8a(root: PathLike | None = None, *, shuffle: bool = False, seed: int = 0) -> Data:
    """Web page categories (Platt): 49,749 sparse rows of 300 features."""
    return _load("w8a", root, shuffle, seed)


def ijcnn1(root: PathLike | None = None, *, shuffle: bool = False, seed: int = 0) -> Data:
    """IJCNN 2001 (Prokhorov): 49,990 sparse rows of 22 features, far from shuffled."""
    return _load("ijcnn1", root, shuffle, seed)


def banknote(root: PathLike | None = None, *, shuffle: bool = False, seed: int = 0) -> Data:
    """Banknote authentication (Lohweg): 1,372 rows of 4 features, sorted by class."""
    return _load("banknote", root, shuffle, seed)


def spambase(root: PathLike | None = None, *, shuffle: bool = False, seed: int = 0) -> Data:
    """Spam e-mail (Hopkins and others): 4,601 rows of 57 unscaled features, sorted by class."""
    return _load("spambase", root, shuffle, seed)
