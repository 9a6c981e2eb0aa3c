"""Filling gaps and standardizing by the rows of the live sites, when those are not the sites of the set-up."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torchdec.data.internal import features_of, used
from torchdec.network.internal import Members
from torchdec.training.tasks.shards import Shards


class _Encoding(NamedTuple):
    features: np.ndarray
    test_features: np.ndarray
    mean: np.ndarray
    scale: np.ndarray
    fills: np.ndarray  # on the columns' own scale


class Rescaling:
    """It changes a site's dense rows in place, always from the set-up's encoding, which all sites have in common."""

    def __init__(self, shards: Shards, sites: int) -> None:
        self._shards, self._whole = shards, (sites, shards.rows)
        self._columns, places, first = [], [], 0
        for column in used(shards.recipe.get("plan", [])):
            if column["marks"] and "fill" in column:
                self._columns.append(column)
                places.append(first)
            first += len(features_of(column))
        self._filled = np.array(places, int)  # each has its mark as the next feature
        self._first: _Encoding | None = None

    def follow(self, members: Members) -> None:
        """A collective, once `shards.rows` is that of these members."""
        shards = self._shards
        is_dense = isinstance(shards.features, np.ndarray) and shards.features.ndim == 2
        if not (shards.is_site and is_dense and (shards.scaling or self._columns)):
            return
        if (members.agents, shards.rows) != self._whole:
            self._first = self._first or self._present()
            self._take(self._among(members, self._first))
        elif self._first:
            self._take(self._first)

    def _among(self, members: Members, first: _Encoding) -> _Encoding:
        """It is worked out in the units of the `first`."""
        filled, rows = self._filled, self._shards.rows

        def total(values: np.ndarray) -> np.ndarray:
            return members.sum(torch.from_numpy(values.sum(0, dtype=np.float64))).numpy()

        def gaps(features: np.ndarray) -> np.ndarray:
            return features[:, filled + 1] * first.scale[filled + 1] + first.mean[filled + 1] > 0.5

        train, test, fills = first.features.copy(), first.test_features.copy(), first.fills
        if len(filled):
            is_known = ~gaps(train)
            sums, counts = total(np.stack([train[:, filled] * is_known, is_known], 1))
            means = sums / counts.clip(1)
            fills = first.mean[filled] + first.scale[filled] * means
            for features in (train, test):
                features[:, filled] = np.where(gaps(features), means, features[:, filled])
        if not self._shards.scaling:
            return _Encoding(train, test, first.mean, first.scale, fills)
        centre = total(train) / rows
        spread = np.sqrt(total(np.square(train - centre)) / rows)
        is_constant = spread <= 1e-12 * (abs(centre) + abs(first.mean / first.scale))
        spread[is_constant] = 1.0
        mean, scale = first.mean + first.scale * centre, first.scale * spread
        return _Encoding((train - centre) / spread, (test - centre) / spread, mean, scale, fills)

    def _present(self) -> _Encoding:
        shards, width = self._shards, self._shards.features.shape[1]
        mean, scale = np.zeros(width), np.ones(width)
        if shards.scaling:
            mean, scale = shards.scaling["mean"].numpy(), shards.scaling["scale"].numpy()
        fills = np.array([column["fill"] for column in self._columns], float)
        return _Encoding(shards.features.copy(), shards.test_features.copy(), mean, scale, fills)

    def _take(self, encoding: _Encoding) -> None:
        shards = self._shards
        shards.features[:], shards.test_features[:] = encoding.features, encoding.test_features
        if shards.scaling:
            shards.scaling = {"mean": torch.from_numpy(encoding.mean), "scale": torch.from_numpy(encoding.scale)}
        for column, fill in zip(self._columns, encoding.fills.tolist(), strict=True):
            column["fill"] = fill
