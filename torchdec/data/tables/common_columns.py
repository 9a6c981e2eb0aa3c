"""Which columns all sites have, found without telling the names of the others.

The sites compare ever longer beginnings of their names' hashes, and go on only with those that all have. A column
that some site lacks drops out after a few bits, which countless other names share.
"""

import hashlib
from collections.abc import Collection
from typing import NamedTuple

from torchdec.data._data import Gather

#: The bits that each round compares, beyond those that it takes to count the columns.
_FURTHER_BITS = (0, 1, 2, 3, 4, 6, 8, 16, 40)
_HASH_BITS = 256


class Comparison(NamedTuple):
    lacking: dict[str, str]  # for each own name that not all have, a site that lacks it
    further: dict[str, int]  # by site, how many of its names not all have


def compare_names(names: Collection[str], gather: Gather, site: str) -> Comparison:
    """Letter case does not count. `gather` must hear from the same sites each time."""
    hashes = {name: int.from_bytes(hashlib.sha256(name.casefold().encode()).digest(), "big") for name in names}
    counts = dict(gather([site, len(set(hashes.values()))]))
    first_bits, lacking = min(counts.values()).bit_length(), {}
    for further_bits in _FURTHER_BITS:
        shift = _HASH_BITS - first_bits - further_bits
        own = {name: value >> shift for name, value in hashes.items() if name not in lacking}
        offers = dict(zip(counts, map(set, gather(sorted(set(own.values())))), strict=True))
        common = set.intersection(*offers.values())
        for name in (name for name in own if own[name] not in common):
            lacking[name] = next(other for other in offers if own[name] not in offers[other])
    return Comparison(lacking, {other: count - len(common) for other, count in counts.items() if count > len(common)})
