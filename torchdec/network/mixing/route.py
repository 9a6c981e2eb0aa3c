"""One process's share of a product with W − I: what it sends, what it receives, and the weights."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from torchdec._utils.devices import products_are_rounded, upload
from torchdec._utils.sparse import Sparse, csr_tensor
from torchdec.network.mixing.polynomial import Polynomial
from torchdec.network.transport.members import Members
from torchdec.topology.internal import Links, circulant_eigenvalues, links_of

#: A matrix of weights. A complex column stands for a circulant one, and holds its eigenvalues by frequency.
Block = float | Tensor
Rows = slice | Tensor

_WIDENED_ENTRIES = 2**20  # that a product in float64 handles at a time
_DENSE_AGENTS = 600
_SQUARE_AGENTS = 2048  # up to which all rounds as one matrix may take memory for each pair of agents
_FOURIER_COST = 32  # of a transform and its inverse, in links an agent


class Route:
    """The rows of W − I that belong to this process, split by the process that each column is in.

    Attributes:
        links: The messages between agents in the whole network.
        own: The weights on this process's own agents.
        weights: For each peer, the weights on the rows that it sends.
        rows_from: For each peer, how many rows it sends.
        rows_to: For each peer, the rows that it needs, as a slice where they are consecutive.
    """

    def __init__(self, links: Links, members: Members, like: Tensor) -> None:
        self._like = like
        agents, local = members.agents, members.local
        rows, columns, values = links
        if like.dtype == torch.float32:
            # On this grid the columns sum to 0 exactly in float32, so long runs do not drift.
            values = np.round(values * 2**23) / 2**23
        self.links = len(rows)
        given = np.bincount(columns, values, agents)[local.start : local.stop]

        receiver, sender = members.ranks_of(rows), members.ranks_of(columns)
        inward, outward = receiver == members.rank, sender == members.rank
        inside, diagonal = inward & outward, np.arange(len(local))
        self.own = self._block(
            np.append(rows[inside] - local.start, diagonal),
            np.append(columns[inside] - local.start, diagonal),
            np.append(values[inside], -given),
            len(local),
        )
        self.weights: dict[int, Block] = {}
        self.rows_from: dict[int, int] = {}
        self.rows_to: dict[int, Rows] = {}
        for peer in sorted(set(sender[inward & ~outward].tolist())):
            theirs = inward & (sender == peer)
            sent, position = np.unique(columns[theirs], return_inverse=True)
            self.rows_from[peer] = len(sent)
            self.weights[peer] = self._block(rows[theirs] - local.start, position, values[theirs], len(sent))
        for peer in sorted(set(receiver[outward & ~inward].tolist())):
            needed = np.unique(columns[outward & (receiver == peer)]) - local.start
            self.rows_to[peer] = as_rows(needed, like.device)

    def _block(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, senders: int) -> Block:
        like = self._like
        shape = (len(like), senders)
        area = shape[0] * shape[1]
        if area == 1:
            return float(values[0])
        sparsity, work = (4, 1e6) if like.is_cpu else (16, 4e6)  # from which a sparse product is worth it
        if area > sparsity * len(values) and area * max(like.shape[1], 16) > work:
            from scipy.sparse import csr_array

            return csr_tensor(csr_array((values, (rows, columns)), shape=shape), like.dtype, like.device)
        dense = np.zeros(shape)
        dense[rows, columns] = values
        return upload(torch.from_numpy(dense), like.device, like.dtype)


def single_product(polynomial: Polynomial, matrix: Sparse, members: Members, like: Tensor) -> Route | None:
    """All rounds among one process's agents as one product, if that is no slower and takes no undue memory."""
    agents, work = matrix.shape[0], len(polynomial.rounds) * matrix.nnz
    if agents <= _DENSE_AGENTS:
        most_entries = np.inf
    elif work > _FOURIER_COST * agents and (eigenvalues := circulant_eigenvalues(matrix)) is not None:
        change = polynomial.at(eigenvalues[: agents // 2 + 1]) - 1
        change[0] = 0  # the network's sum is kept
        route = Route(links_of(matrix), members, like)
        route.own = upload(torch.from_numpy(change[:, None]), like.device, like.dtype.to_complex())
        return route
    elif agents <= _SQUARE_AGENTS:
        most_entries = 2 * work
    else:
        most_entries = min(2 * work, like.numel() + 8 * matrix.nnz)
    product = polynomial.of(matrix, most_entries)
    return None if product is None else Route(links_of(product), members, like)


def as_rows(numbers: np.ndarray, device: torch.device) -> Rows:
    """A slice if the numbers are consecutive, since that needs no copy."""
    if (np.diff(numbers) == 1).all():
        return slice(numbers[0], numbers[-1] + 1)
    return upload(torch.from_numpy(numbers), device)


def gathered(
    x: Tensor, rows_to: Mapping[int, Rows], buffer: Callable[[int], Tensor]
) -> tuple[dict[int, Tensor], list[Tensor]]:
    """Each peer's rows of x in one piece, and the buffers that were borrowed for that."""
    messages, borrowed = {}, []
    for peer, rows in rows_to.items():
        if isinstance(rows, slice):
            messages[peer] = x[rows]
        else:
            messages[peer] = torch.index_select(x, 0, rows, out=buffer(len(rows)))
            borrowed.append(messages[peer])
    return messages, borrowed


def accumulate(out: Tensor, keep: float, block: Block, message: Tensor, gain: float) -> None:
    """out ← keep · out + gain · block · message, for `keep` 0 or 1."""
    if isinstance(block, Tensor) and block.is_complex():
        product = torch.fft.irfft(torch.fft.rfft(message, dim=0).mul_(block), len(message), dim=0)
        accumulate(out, keep, 1.0, product, gain)
    elif isinstance(block, Tensor):
        if out.dtype == torch.float32 and not block.is_sparse_csr and products_are_rounded():
            _accumulate_in_float64(out, keep, block, message, gain)
        else:
            torch.addmm(out, block, message, beta=keep, alpha=gain, out=out)  # autocast leaves `out=` alone
    elif keep:
        out.add_(message, alpha=gain * block)
    else:
        torch.mul(message, gain * block, out=out)


def _accumulate_in_float64(out: Tensor, keep: float, block: Tensor, message: Tensor, gain: float) -> None:
    """TF32 would round the weights and lose the network's sum. Its switch is global, so it is not touched."""
    block = block.double()
    columns = max(1, _WIDENED_ENTRIES // max(block.shape))
    for target, part in zip(out.split(columns, 1), message.split(columns, 1), strict=True):
        target.copy_(torch.addmm(target.double(), block, part.double(), beta=keep, alpha=gain))
