"""SciPy's sparse matrices as torch tensors."""

import warnings
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import torch

from torchdec._utils.devices import upload

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# SciPy is slow to import, so annotations name its type through these.
Sparse: TypeAlias = "csr_array"
Matrix: TypeAlias = "np.ndarray | csr_array"


def csr_tensor(matrix: Sparse, dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """A CSR tensor, with the 32-bit indices that the fast kernels want wherever they fit."""
    matrix = matrix.tocsr()
    matrix.sum_duplicates()
    index = torch.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else torch.int64
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(
            upload(torch.tensor(matrix.indptr, dtype=index), device),
            upload(torch.tensor(matrix.indices, dtype=index), device),
            upload(torch.tensor(matrix.data, dtype=dtype), device),
            size=matrix.shape,
            device=device,
            check_invariants=False,
        )
