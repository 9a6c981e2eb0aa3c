"""Numbers that the sites give in other units or codes, as far as their means and spreads show it."""

import itertools
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from torchdec._utils.errors import InputError, doubt
from torchdec._utils.text import shown

_FEWEST_ROWS, FEWEST_OF_A_CODE = 10, 5
_LARGEST_CODE = 9


class Scale(NamedTuple):
    """Of one column at one site."""

    rows: int
    mean: float
    deviation: float
    has_negatives: bool
    codes: list[int]  # the common values, if all are whole numbers of one digit


def scale_of(values: np.ndarray, min_count: int) -> Scale:
    values, codes = values[~np.isnan(values)], []
    if len(values) < max(_FEWEST_ROWS, min_count):
        return Scale(0, 0.0, 0.0, False, [])
    if np.abs(values).max() <= _LARGEST_CODE and not (values % 1).any():
        distinct, counts = np.unique(values.astype(int), return_counts=True)
        codes = distinct[counts >= max(FEWEST_OF_A_CODE, min_count)].tolist()
    deviation = float(values.std()) if values.min() < values.max() else 0.0
    return Scale(len(values), float(values.mean()), deviation, bool(values.min() < 0), codes)


def refuse_unless_confirmed(name: str, fault: str, fix: str, is_confirmed: bool) -> None:
    if not is_confirmed:
        raise InputError(f"{fault}; {fix}, or if that is meant, set 'data.confirmed=[{name}]'")
    doubt(f"{fault}; data.confirmed says that this is meant")


def check_scales(name: str, scales: Mapping[str, Scale], is_confirmed: bool) -> None:
    """Strong signs stop a study, and weaker ones go into its report."""
    scales = {site: scale for site, scale in scales.items() if scale.rows}
    if not scales:
        return
    sites = sorted(scales, key=lambda site: scales[site].mean)
    low, high = scales[sites[0]], scales[sites[-1]]
    if all(scale.codes for scale in scales.values()):
        check_codes(name, {site: scale.codes for site, scale in scales.items()}, is_confirmed)
    elif _is_multiple(low, high):
        fault = f"{shown(name)} seems to have other units: {_contrast(scales, sites[0], sites[-1])}"
        refuse_unless_confirmed(name, fault, "convert it to one unit", is_confirmed)
        return
    by_spread = sorted(scales, key=lambda site: scales[site].deviation)
    if 0 < low.deviation + high.deviation < high.mean - low.mean:
        pair = sites[0], sites[-1]
    elif 0 < 10 * scales[by_spread[0]].deviation < scales[by_spread[-1]].deviation:
        pair = by_spread[0], by_spread[-1]
    else:
        return
    if not is_confirmed:
        doubt(f"{shown(name)} differs widely: {_contrast(scales, *pair)}; check its units and codes")


def check_codes(name: str, codes: Mapping[str, Collection[int]], is_confirmed: bool) -> None:
    """Two sites have as many codes, but one counts from elsewhere, as with 0, 1 and 1, 2."""
    sites = {tuple(sorted(theirs)): site for site, theirs in codes.items() if len(theirs) > 1}
    for one, other in itertools.combinations(sites, 2):
        is_shifted = len(one) == len(other) and len({a - b for a, b in zip(one, other, strict=True)}) == 1
        are_two_of_more = any({*one, *other} <= set(third) for third in sites)
        if (is_shifted or len(one) == len(other) == 2) and not are_two_of_more:
            contrast = " but ".join(f"{', '.join(map(str, each))} at {sites[each]}" for each in (one, other))
            fault = f"{shown(name)} seems to have other codes: it is {contrast}"
            refuse_unless_confirmed(name, fault, "use the same codes at all sites", is_confirmed)
            return


def _is_multiple(low: Scale, high: Scale) -> bool:
    """Another unit stretches the mean and the spread alike: pounds by 2.2, and degrees Fahrenheit by 2.7 and 1.8."""
    if low.has_negatives or high.has_negatives or not (low.deviation and high.deviation):
        return False
    gap, stretch, spread = high.mean - low.mean, high.mean / low.mean, high.deviation / low.deviation
    is_chance = gap < 4 * math.hypot(low.deviation / math.sqrt(low.rows), high.deviation / math.sqrt(high.rows))
    lie_apart = stretch >= 1.7 and spread >= 1.3 and gap > low.deviation + high.deviation
    return not is_chance and (lie_apart or (stretch >= 5 and 0.5 < spread / stretch < 2))


def _contrast(scales: Mapping[str, Scale], *sites: str) -> str:
    figures = (f"{scales[site].mean:.3g} (deviation {scales[site].deviation:.3g}) at {site}" for site in sites)
    return f"its mean is {' but '.join(figures)}"
