"""Data sets, file readers, and ways to divide rows among agents."""

from torchdec._utils.moved import keep_pickles_loading
from torchdec.data._data import Data
from torchdec.data._file import from_file
from torchdec.data._partitions import contiguous, dirichlet, iid, shards
from torchdec.data._sampler import Sampler
from torchdec.data.datasets.bundled import breast_cancer, digits
from torchdec.data.datasets.images import cifar10, fashion_mnist, mnist
from torchdec.data.datasets.named import a9a, banknote, ijcnn1, spambase, w8a
from torchdec.data.datasets.synthetic import synthetic_classification, synthetic_lasso, synthetic_regression

__all__ = [
    "Data",
    "Sampler",
    "a9a",
    "banknote",
    "breast_cancer",
    "cifar10",
    "contiguous",
    "digits",
    "dirichlet",
    "fashion_mnist",
    "from_file",
    "iid",
    "ijcnn1",
    "mnist",
    "shards",
    "spambase",
    "synthetic_classification",
    "synthetic_lasso",
    "synthetic_regression",
    "w8a",
]

keep_pickles_loading(__name__, "_bundled _images _named _synthetic")
