import numpy as np
import pytest
import torch
from scipy import sparse

from torchdec._utils.errors import InputError
from torchdec.data import Data

ROWS = [[1, 0], [0, 2]]


@pytest.mark.parametrize(
    "features", [ROWS, np.array(ROWS, np.uint8), torch.tensor(ROWS, dtype=torch.bfloat16, requires_grad=True)]
)
def test_dense_input_becomes_float_arrays(features):
    data = Data(features, torch.tensor([[True], [False]]))
    assert (data.features.dtype.kind, data.features.tolist()) == ("f", ROWS)
    np.testing.assert_array_equal(data.labels, np.array([1, 0]), strict=True)


@pytest.mark.parametrize("features", [sparse.coo_matrix(ROWS), torch.tensor(ROWS).to_sparse()])
def test_sparse_input_stays_sparse(features):
    data = Data(features, np.array(["a", "b"], dtype=object))
    assert isinstance(data.features, sparse.csr_array)
    assert (data.features.toarray().tolist(), data.labels.dtype.kind) == (ROWS, "U")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [0, 1]), r"shaped \[rows, features\]"),
        ((np.zeros((0, 2)), []), "at least one of each"),
        (([[1], [2, 3]], [0, 1]), "same length"),
        (([["a"], ["b"]], [0, 1]), "real numbers"),
        (([[1, 2], [np.inf, 3]], [0, 1]), r"infinity at \[1, 0\]"),
        ((sparse.csr_array([[0, 0], [0, np.nan]]), [0, 1]), r"infinity at \[1, 1\]"),
        ((ROWS, [0]), "2 rows, but there are 1 labels"),
        ((ROWS, [0, np.nan]), r"labels hold NaN or infinity at \[1\]"),
        ((ROWS, ["a", np.nan]), "with none missing"),
        ((ROWS, np.eye(2)), "not one-hot"),
        ((ROWS, [0, 1], ROWS), "or neither"),
        ((ROWS, [0, 1], [[1]], [0]), "same features"),
    ],
)
def test_unusable_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=f"^mine: .*{message}"):
        Data(*arguments, source="mine")
