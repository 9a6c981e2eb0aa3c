"""Whether the sites mean the same by their labels."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torchdec._utils.text import as_text, is_number, shown, stem
from torchdec.data.tables.scales import refuse_unless_confirmed

_MOST_CODES = 50


class Reading(NamedTuple):
    """How one site reads its label."""

    codes: list[str]  # the common labels, as the file has them
    positive: list[str]  # those that count as 1; none if the labels count as they are

    @property
    def ones(self) -> set[str]:
        return set(self.positive or ["1"])

    @property
    def zeros(self) -> set[str]:
        return set(self.codes) - self.ones


def reading_of(labels: np.ndarray, positive: Sequence[str], min_count: int) -> Reading:
    distinct, counts = np.unique(labels, return_counts=True)
    common = distinct[counts >= min_count].tolist() if len(distinct) <= _MOST_CODES else []
    return Reading(sorted({stem(as_text(label)) for label in common}), sorted(set(map(stem, positive))))


def check_readings(readings: Mapping[str, Reading], is_confirmed: bool) -> None:
    """Of the sites whose labels become 0 and 1."""
    binary = {site: each for site, each in readings.items() if each.positive or set(each.codes) <= {"0", "1"}}
    for sites in itertools.permutations(binary, 2):
        if _disagree(*(binary[site] for site in sites)):
            contrast = " but ".join(f"{_described(binary[site])} at {site}" for site in sites)
            fault = f"the sites read their labels in different ways: {contrast}"
            refuse_unless_confirmed("label", fault, "check data.positive at each", is_confirmed)
            return


def _disagree(one: Reading, other: Reading) -> bool:
    ours, theirs = set(one.codes), set(other.codes)
    if one.ones & other.zeros:
        is_another_coding = len(ours & theirs) <= 1 and bool(ours - theirs) and bool(theirs - ours)  # 0, 1 and 1, 2
        return not is_another_coding
    if not (one.zeros and other.zeros and one.zeros.isdisjoint(other.zeros) and one.ones & other.ones):
        return False
    # One data.positive for two codings: it then matches nothing at one site, or 1 is the higher code and the lower.
    return ours.isdisjoint(one.ones) or all(map(is_number, ours | theirs))


def _described(reading: Reading) -> str:
    def listed(codes: Collection[str]) -> str:
        return ", ".join(map(shown, sorted(codes)[:8])) or "the rest"

    return f"{listed(reading.ones)} counts as 1 and {listed(reading.zeros)} as 0"
