"""The local agents' feature matrices, multiplied with all their weights at once.

Weights are [agents, outputs, features]. Margins are [slots, outputs]; a slot is a row or padding.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdec._utils.sparse import Matrix, Sparse, csr_tensor

_CACHED_BYTES = 2**23
_MOST_DENSITY = 0.15  # up to which a sparse product beats a dense one

Slopes = Callable[[Tensor, Tensor], Tensor]


class Design:
    slots: Tensor  # of each row, in the order of the agents
    starts: Tensor  # the slot of each agent's first row, as a column
    size: int  # the number of slots

    def forward(self, weights: Tensor) -> Tensor:
        """The margins."""
        raise NotImplementedError

    def backward(self, slopes: Tensor) -> Tensor:
        """The transpose of `forward`."""
        raise NotImplementedError

    def gradient(self, weights: Tensor, slopes: Slopes, targets: Tensor) -> Tensor:
        """`backward` of the slopes at these weights' margins and the targets."""
        return self.backward(slopes(self.forward(weights), targets).contiguous())

    def batch(self, indices: Tensor) -> Design:
        """The design of these rows, [agents, batch], of each agent."""
        raise NotImplementedError


def design(features: Matrix, counts: np.ndarray, dtype: torch.dtype, device: torch.device) -> Design:
    """The fastest design for `features`, whose rows are the agents' in turn."""
    if not isinstance(features, np.ndarray) or len(counts) * counts.max() > 2 * counts.sum() + 4096:
        return _BlockDiagonal(features, counts, dtype, device)
    if features.nbytes > _CACHED_BYTES // 2 and (usual := _usual_values(features)) is not None:
        rest = _BlockDiagonal(with_ones(_differences(features, usual)), counts, dtype, device)
        shifted = _Shifted(rest, torch.from_numpy(usual).to(device, dtype))
        shifted.slots, shifted.starts = rest.slots, rest.starts
        return shifted
    padded = torch.zeros(len(counts), int(counts.max()), features.shape[1], dtype=dtype)
    real = torch.arange(padded.shape[1]) < torch.from_numpy(counts)[:, None]
    padded[real] = torch.tensor(features, dtype=dtype)
    result = _Dense(padded.to(device))
    result.slots = real.flatten().nonzero()[:, 0].to(device)
    result.starts = torch.arange(len(counts), device=device)[:, None] * padded.shape[1]
    return result


class _Dense(Design):
    def __init__(self, features: Tensor) -> None:
        self._features, self.size = features, features.shape[0] * features.shape[1]

    def forward(self, weights: Tensor) -> Tensor:
        return torch.bmm(weights, self._features.mT).mT.reshape(self.size, -1)

    def backward(self, slopes: Tensor) -> Tensor:
        return torch.bmm(slopes.view(*self._features.shape[:2], -1).mT, self._features)

    def gradient(self, weights: Tensor, slopes: Slopes, targets: Tensor) -> Tensor:
        features = self._features
        if features.nbytes <= 2 * _CACHED_BYTES or not features.is_cpu:
            return super().gradient(weights, slopes, targets)
        # A few agents at a time, so that the second product finds their rows in the cache.
        agents = max(torch.get_num_threads(), _CACHED_BYTES // features[0].nbytes)
        aims = targets.split(agents * features.shape[1])
        parts = zip(features.split(agents), weights.split(agents), aims, strict=True)
        return torch.cat([Design.gradient(_Dense(x), w, slopes, y) for x, w, y in parts])

    def batch(self, indices: Tensor) -> Design:
        rows = self._features.flatten(0, 1).index_select(0, (self.starts + indices).flatten())
        return _Dense(rows.view(*indices.shape, -1))


class _Sparse(Design):
    """Columns are numbered agent · features + feature."""

    def __init__(self, agents: int, features: int, size: int) -> None:
        self._shape, self.size = (agents, features), size

    def _columns(self, weights: Tensor) -> Tensor:
        return weights.mT.reshape(-1, weights.shape[1])

    def _weights(self, columns: Tensor) -> Tensor:
        return columns.view(*self._shape, -1).mT


class _BlockDiagonal(_Sparse):
    """One CSR matrix with a block for each agent, and its transpose stored beside it."""

    def __init__(self, features: Matrix, counts: np.ndarray, dtype: torch.dtype, device: torch.device) -> None:
        from scipy.sparse import csr_array

        rows = csr_array(features)
        super().__init__(len(counts), rows.shape[1], rows.shape[0])
        owner = np.repeat(np.repeat(np.arange(len(counts)), counts), np.diff(rows.indptr))
        entries = rows.data, rows.indices + owner * rows.shape[1], rows.indptr
        blocks = csr_array(entries, shape=(rows.shape[0], len(counts) * rows.shape[1]))
        self._matrix, self._transpose = (csr_tensor(m, dtype, device) for m in (blocks, blocks.T))
        self._margins = torch.empty(self.size, dtype=dtype, device=device)
        self._column = self._margins[:, None]
        self.slots = torch.arange(self.size, device=device)
        self.starts = torch.from_numpy(np.cumsum(counts) - counts).to(device)[:, None]

    def forward(self, weights: Tensor) -> Tensor:
        return _product(self._matrix, self._columns(weights))

    def backward(self, slopes: Tensor) -> Tensor:
        return self._weights(_product(self._transpose, slopes))

    def gradient(self, weights: Tensor, slopes: Slopes, targets: Tensor) -> Tensor:
        if weights.shape[1] > 1:
            return super().gradient(weights, slopes, targets)
        # One output needs no rearranging, and on small problems a view costs as much as a kernel.
        torch.mv(self._matrix, weights.flatten(), out=self._margins)
        slopes(self._column, targets)
        return torch.mv(self._transpose, self._margins).view_as(weights)

    def batch(self, indices: Tensor) -> Design:
        matrix, rows = self._matrix, (self.starts + indices).flatten()
        first = matrix.crow_indices()[rows]
        lengths = matrix.crow_indices()[rows + 1] - first
        slot = torch.repeat_interleave(lengths.long())
        entries = torch.arange(len(slot), device=rows.device) + (first - lengths.cumsum(0) + lengths)[slot]
        return _Entries(self._shape, len(rows), slot, matrix.col_indices()[entries].long(), matrix.values()[entries])


class _Shifted(Design):
    """Rows that mostly hold each column's usual value, as standardized one-hot features do.

    `rest` has the differences from those values, and a last column of ones that carries them.
    """

    def __init__(self, rest: Design, usual: Tensor) -> None:
        self._rest, self._usual, self.size = rest, usual, rest.size

    def forward(self, weights: Tensor) -> Tensor:
        return self._rest.forward(torch.cat([weights, (weights @ self._usual)[..., None]], 2))

    def backward(self, slopes: Tensor) -> Tensor:
        totals = self._rest.backward(slopes)
        return torch.addcmul(totals[..., :-1], totals[..., -1:], self._usual)

    def batch(self, indices: Tensor) -> Design:
        return _Shifted(self._rest.batch(indices), self._usual)


def _usual_values(features: np.ndarray) -> np.ndarray | None:
    """A value that fills most of a column is its median. None if too many cells hold others."""
    sample = np.sort(features[:: max(1, len(features) // 256)], axis=0)
    usual = sample[len(sample) // 2].copy()
    return usual if (sample != usual).mean() < _MOST_DENSITY else None


def _differences(features: np.ndarray, usual: np.ndarray) -> Sparse:
    from scipy.sparse import csr_array

    rows, columns = np.nonzero(features != usual)
    return csr_array((features[rows, columns] - usual[columns], (rows, columns)), features.shape)


def with_ones(features: Matrix) -> Matrix:
    """Dense or sparse features, with a last column of ones."""
    ones = np.ones((features.shape[0], 1))
    if isinstance(features, np.ndarray):
        return np.hstack([features, ones])
    from scipy.sparse import csr_array, hstack

    return csr_array(hstack([features, csr_array(ones)]))


class _Entries(_Sparse):
    """A list of (slot, column, value), which is cheap to build for one batch."""

    def __init__(self, shape: tuple[int, int], size: int, slot: Tensor, column: Tensor, value: Tensor) -> None:
        super().__init__(*shape, size)
        self._slot, self._column, self._value = slot, column, value[:, None]

    def forward(self, weights: Tensor) -> Tensor:
        return self._carry(self._columns(weights), self._column, self._slot, self.size)

    def backward(self, slopes: Tensor) -> Tensor:
        return self._weights(self._carry(slopes, self._slot, self._column, self._shape[0] * self._shape[1]))

    def _carry(self, source: Tensor, origin: Tensor, target: Tensor, size: int) -> Tensor:
        if source.shape[1] == 1:  # the kernels for vectors are several times faster
            terms = source.view(-1).index_select(0, origin).mul_(self._value.view(-1))
            return source.new_zeros(size).index_add_(0, target, terms)[:, None]
        terms = source.index_select(0, origin).mul_(self._value)
        return source.new_zeros(size, source.shape[1]).index_add_(0, target, terms)


def _product(matrix: Tensor, columns: Tensor) -> Tensor:
    if columns.shape[1] == 1:
        return torch.mv(matrix, columns.view(-1))[:, None]
    return matrix @ columns.contiguous()
