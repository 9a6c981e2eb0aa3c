"""One process's share of a product with W − I: what it sends, what it receives, and the weights."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchdec._sparse import csr_tensor
from torchdec.network._group import Group
from torchdec.topology._weights import Links

Block = float | Tensor


class Route:
    """The rows of W − I that belong to this process, split by the process that each column is in.

    Attributes:
        links: The messages between agents in the whole network.
        own: The weights on this process's own agents.
        weights: For each peer, the weights on the rows that it sends.
        rows_from: For each peer, how many rows it sends.
        rows_to: For each peer, the rows that it needs, as a slice where they are consecutive.
    """

    def __init__(self, links: Links, group: Group, like: Tensor) -> None:
        self._like = like
        agents, local = group.agents, group.local
        rows, columns, values = links
        if like.dtype == torch.float32:
            # On this grid the columns sum to 0 exactly in float32, so long runs do not drift.
            values = np.round(values * 2**23) / 2**23
        self.links = len(rows)
        given = np.bincount(columns, values, agents)[local.start : local.stop]

        receiver = np.searchsorted(group.starts, rows, side="right") - 1
        sender = np.searchsorted(group.starts, columns, side="right") - 1
        inward, outward = receiver == group.rank, sender == group.rank
        inside, diagonal = inward & outward, np.arange(len(local))
        self.own = self._block(
            np.append(rows[inside] - local.start, diagonal),
            np.append(columns[inside] - local.start, diagonal),
            np.append(values[inside], -given),
            len(local),
        )
        self.weights: dict[int, Block] = {}
        self.rows_from: dict[int, int] = {}
        self.rows_to: dict[int, slice | Tensor] = {}
        for peer in sorted(set(sender[inward & ~outward].tolist())):
            theirs = inward & (sender == peer)
            sent, position = np.unique(columns[theirs], return_inverse=True)
            self.rows_from[peer] = len(sent)
            self.weights[peer] = self._block(rows[theirs] - local.start, position, values[theirs], len(sent))
        for peer in sorted(set(receiver[outward & ~inward].tolist())):
            needed = np.unique(columns[outward & (receiver == peer)]) - local.start
            consecutive = needed[-1] - needed[0] + 1 == len(needed)
            self.rows_to[peer] = (
                slice(needed[0], needed[-1] + 1) if consecutive else torch.tensor(needed, device=like.device)
            )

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
        return torch.from_numpy(dense).to(like)


def accumulate(out: Tensor, keep: float, block: Block, message: Tensor, gain: float) -> None:
    """out ← keep · out + gain · block · message, for `keep` 0 or 1."""
    if isinstance(block, Tensor):
        torch.addmm(out, block, message, beta=keep, alpha=gain, out=out)
    elif keep:
        out.add_(message, alpha=gain * block)
    else:
        torch.mul(message, gain * block, out=out)
