"""Topologies whose links are drawn anew at each step from a base graph."""

from __future__ import annotations

import numpy as np

from torchdec._utils.errors import InputError, one_of
from torchdec._utils.random import key, uniform
from torchdec._utils.sparse import Sparse
from torchdec.topology._base import Topology
from torchdec.topology._weights import Links, completed


class RandomLinks(Topology):
    """Each link is up with probability `p`, or exactly one is where `p` is None."""

    def __init__(self, base: Topology, weights: str, p: float | None, seed: int) -> None:
        from scipy.sparse import triu

        one_of("weights", weights, ("metropolis", "laplacian"))
        if not (base.fixed and base.symmetric):
            raise InputError("random links are drawn from a fixed, undirected base graph, and this one is not")
        self.agents, self._p, self._seed = base.agents, p, seed
        edges = triu(base.matrix(), k=1).tocoo()
        self._ends = np.stack([edges.row, edges.col])
        degree = np.bincount(self._ends.ravel(), minlength=base.agents)
        if p is None:
            self._weights = np.full(edges.nnz, 0.5)
        elif weights == "laplacian":
            self._weights = np.full(edges.nnz, 0.5 / max(degree.max(), 1))
        else:
            self._weights = 1 / (1 + degree[self._ends].max(axis=0))
        super().__init__(completed(self.agents, *self._with(slice(None), scale=p or 1 / max(edges.nnz, 1))))
        self.fixed = False

    def matrix(self, step: int = 0) -> Sparse:
        return completed(self.agents, *self.links(step))

    def links(self, step: int) -> Links:
        links = len(self._weights)
        if self._p is not None:
            return self._with(uniform(self._seed, "links", step, [0], links)[0] < self._p)
        chosen = key(self._seed, "links", step) % max(links, 1)
        return self._with(slice(chosen, chosen + 1))

    @property
    def period(self) -> None:
        return None

    def _with(self, up: slice | np.ndarray, scale: float = 1.0) -> Links:
        ends, weights = self._ends[:, up], scale * self._weights[up]
        return ends.ravel(), ends[::-1].ravel(), np.concatenate([weights, weights])
