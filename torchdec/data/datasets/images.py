"""MNIST, Fashion-MNIST and CIFAR-10, from torchvision's sources and in its folder layout.

Images are float32, shaped [rows, channels, height, width], and hold (pixel / 255 − mean) / std.
"""

import contextlib
import math
import os
import tempfile
from pathlib import Path

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.files import File, PathLike
from torchdec.data._data import Data
from torchdec.data.datasets.download import data_root, download, find

_MEAN_AND_STD = {
    "mnist": ([0.1307], [0.3081]),
    "fashion_mnist": ([0.2860], [0.3530]),
    "cifar10": ([0.4914, 0.4822, 0.4465], [0.2470, 0.2435, 0.2616]),
}
IMAGE_SHAPES = {"mnist": (1, 28, 28), "fashion_mnist": (1, 28, 28), "cifar10": (3, 32, 32)}
_IDX_FILES = [f"{a}-{b}-ubyte" for a in ("train", "t10k") for b in ("images-idx3", "labels-idx1")]
# The two sets use the same file names, so their first training labels tell them apart.
_FIRST_LABELS = {(5, 0, 4, 1, 9, 2, 1, 3): "mnist", (9, 0, 0, 3, 0, 2, 7, 2): "fashion_mnist"}


def mnist(root: PathLike | None = None) -> Data:
    """Digits (LeCun, Cortes and Burges): 60,000 and 10,000 images shaped [1, 28, 28]."""
    return _idx_set("mnist", "MNIST", data_root(root))


def fashion_mnist(root: PathLike | None = None) -> Data:
    """Clothing (Xiao, Rasul and Vollgraf): 60,000 and 10,000 images shaped [1, 28, 28]."""
    return _idx_set("fashion_mnist", "FashionMNIST", data_root(root))


def cifar10(root: PathLike | None = None) -> Data:
    """Photographs (Krizhevsky): 50,000 and 10,000 images shaped [3, 32, 32]."""
    from torchvision.datasets import CIFAR10
    from torchvision.datasets.utils import check_integrity, extract_archive

    def check(archive: Path) -> None:
        if not check_integrity(str(archive), CIFAR10.tgz_md5):
            raise InputError(f"{archive} has the wrong checksum; replace it with {CIFAR10.url}")

    def read(parent: Path) -> Data:
        try:
            train, test = CIFAR10(parent, train=True), CIFAR10(parent, train=False)
        except RuntimeError:
            raise InputError(f"{parent / CIFAR10.base_folder} is incomplete or damaged; remove it") from None
        x, test_x = (scaled_pixels("cifar10", p.data.transpose(0, 3, 1, 2)) for p in (train, test))
        return Data(x, train.targets, test_x, test.targets, "cifar10")

    folder = data_root(root)
    if os.path.isdir(folder / CIFAR10.base_folder):
        return read(folder)
    archive = find(folder, [CIFAR10.filename]) or download([CIFAR10.url], folder / CIFAR10.filename, check)
    check(archive)
    with tempfile.TemporaryDirectory(prefix=".", dir=folder if os.access(folder, os.W_OK) else None) as scratch:
        extract_archive(archive, scratch)
        data = read(Path(scratch))
        with contextlib.suppress(OSError):  # another process was first, or the root is read-only
            Path(scratch, CIFAR10.base_folder).rename(folder / CIFAR10.base_folder)
    return data


def _idx_set(name: str, torchvision_name: str, root: Path) -> Data:
    x, y, test_x, test_y = map(_read_idx, _idx_files(torchvision_name, root))
    if (found := _FIRST_LABELS.get(tuple(y[:8].tolist()), name)) != name:
        raise InputError(f"the files under {root} are {found}, not {name}; set data={found} or another data.root")
    x, test_x = (scaled_pixels(name, images[:, None]) for images in (x, test_x))
    return Data(x, y, test_x, test_y, name)


def _idx_files(torchvision_name: str, root: Path) -> list[Path]:
    raw = root / torchvision_name / "raw"
    for folder in (raw, root):
        paths = [path for file in _IDX_FILES if (path := find(folder, [file, file.replace("-idx", ".idx")]))]
        if len(paths) == len(_IDX_FILES):
            return paths
    from torchvision import datasets

    mirrors = getattr(datasets, torchvision_name).mirrors
    try:
        return [
            find(raw, [file]) or download([f"{url}{file}.gz" for url in mirrors], raw / f"{file}.gz", _read_idx)
            for file in _IDX_FILES
        ]
    except InputError as error:
        cause, names = str(error).splitlines()[0], ", ".join(f"{file}.gz" for file in _IDX_FILES)
        raise InputError(f"{cause}\nPut {names} from {mirrors[0]} in {root}, or set data.root.") from None


def _read_idx(path: Path) -> np.ndarray:
    """An IDX file: four bytes of type and rank, the shape in big-endian, then a byte a value."""
    content = File(path).read()
    rank = 3 if "images" in path.name else 1
    shape = [int.from_bytes(content[k : k + 4], "big") for k in range(4, 4 + 4 * rank, 4)]
    if content[:4] != bytes([0, 0, 8, rank]) or len(content) != 4 + 4 * rank + math.prod(shape):
        raise InputError(f"{path} is not a whole IDX file of {'images' if rank == 3 else 'labels'}; copy it again")
    return np.frombuffer(content, np.uint8, offset=4 + 4 * rank).reshape(shape)


def scaled_pixels(name: str, images: np.ndarray) -> np.ndarray:
    """Bytes shaped [rows, channels, height, width], as this data set's loader gives them."""
    mean, std = np.array(_MEAN_AND_STD[name], np.float32)[:, :, None, None]
    pixels = images.astype(np.float32, order="C")
    pixels /= 255
    pixels -= mean
    pixels /= std
    return pixels
