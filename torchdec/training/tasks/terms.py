"""What a linear model's features stand for."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from torchdec.data.internal import features_of, used
from torchdec.training.tasks.shards import Shards


class Terms(NamedTuple):
    """
    Attributes:
        names: Of each feature.
        categories: By column, the features of which each row has exactly one.
        marks: The features that say that a value is missing.
        absent: Those of categories that no row has, as after the loss of a site.
    """

    names: list[str]
    categories: dict[str, range]
    marks: list[int]
    absent: Collection[int] = ()

    @classmethod
    def of(cls, shards: Shards) -> Terms:
        terms, width = cls([], {}, []), math.prod(shards.features.shape[1:])
        for column in used(shards.recipe.get("plan", [])):
            first = len(terms.names)
            terms.names.extend(features_of(column))
            terms.marks.extend([len(terms.names) - 1] * column["marks"])
            if column["kind"] == "category":
                terms.categories[column["name"]] = range(first, len(terms.names))
        if len(terms.names) == width:
            return terms
        base = 0 if shards.recipe.get("index_base") == 0 else 1
        return cls(shards.columns or [f"feature {base + k}" for k in range(width)], {}, [])

    @property
    def references(self) -> list[int]:
        """Of each category, the first level that has rows."""
        return [next((k for k in levels if k not in self.absent), levels[0]) for levels in self.categories.values()]

    def named(self, features: Iterable[int]) -> list[str]:
        """Their names, with a column's in place of several of its levels."""
        names = {feature: self.names[feature] for feature in features}
        for column, levels in self.categories.items():
            if len(among := [feature for feature in names if feature in levels]) > 1:
                names |= dict.fromkeys(among, column)
        return list(dict.fromkeys(names.values()))
