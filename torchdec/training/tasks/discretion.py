"""What keeps a site's cells and labels from the others while its data are loaded."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchdec._utils.errors import InputError, Refusal, doubt
from torchdec._utils.foreign import printable, printable_lines
from torchdec.data import Data
from torchdec.data.internal import Gather, check_design, check_outcomes, check_rows, is_scattered
from torchdec.network.internal import Members

_LONGEST_CAUSE, _LONGEST_DOUBT, _MOST_DOUBTS = 10_000, 500, 20  # of another site
_Refused = tuple[str, str] | None  # a site and its cause


@contextlib.contextmanager
def refusing_discreetly(members: Members, is_site: bool) -> Iterator[None]:
    """All sites stop at a fault in one's data. The others learn only its kind or place, as it may quote a cell."""
    if not is_site:
        with members.refusing_together():
            yield
        return
    own = cause = None
    try:
        yield
    except InputError as error:
        is_one_host = os.environ.get("LOCAL_WORLD_SIZE") == str(members.size)  # where any process may print for all
        own, cause = error, str(error) if is_one_host else _cause_of(error)
    site = members.name_of(members.rank)
    heard = dict(each for each in members.gather_as((site, cause) if cause else None, _Refused) if each)
    if own or heard:
        with contextlib.suppress(InputError), members.refusing_together():  # the way to be heard when one is late
            if cause:
                raise InputError(cause)
        lines = {other: printable_lines(f"{other}: {said}", _LONGEST_CAUSE) for other, said in heard.items()}
        if own and not is_one_host:
            lines[site] = str(own)
        raise InputError("\n".join(lines.values()))


def _cause_of(error: InputError) -> str:
    if isinstance(error, Refusal):
        return f"it refused to take part, as {error.cause}; its own output says more"
    place = re.search(r", (line|row) \d+(, column \d+)?", str(error))
    return f"its data have a fault{place[0] if place else ''}; its own output names it"


def among_first_sites(members: Members) -> Gather:
    """A `gather` that hears each time from those who were there the first time, so that its answers fit together."""
    first: list[str] = []

    def gather(value: object) -> list[Any]:
        told = dict(members.gather((members.name_of(members.rank), value)))
        if not first:
            first.extend(told)
        if lost := [site for site in first if site not in told]:
            raise InputError(f"{lost[0]} left while the sites agreed on their columns; start all sites again")
        return [told[site] for site in first]

    return gather


def check_label(data: Data, classification: bool) -> None:
    """Classes are sent, so a column of ids must not become the label by chance."""
    are_classes = classification or data.labels.dtype.kind == "U"
    if are_classes and is_scattered(np.unique(data.labels, return_counts=True)[1]):
        raise InputError(f"{data.source} looks like ids or a measurement, and not like classes; set data.label")


def check_sums(data: Data, parts: list[np.ndarray], classification: bool, min_count: int) -> None:
    """Each agent sends sums of its own, so each of a site's `parts` must keep the rule."""
    is_real = data.labels.dtype.kind == "f" and (data.labels % 1).any()
    are_classes = data.labels.dtype.kind == "U" or (classification and not is_real)
    for part in parts:
        features = data.features if len(parts) == 1 else data.features[part]
        check_rows(len(part), "row", data.source, min_count)
        check_outcomes(data.labels[part], are_classes, data.source, min_count)
        if features.ndim == 2:
            check_design(features, data.columns, data.labels[part], are_classes, data.source, min_count)


def share_doubts(own: list[str], members: Members) -> None:
    """Each site's report has those of all."""
    site = members.name_of(members.rank)
    for other, theirs in members.gather_as((site, {"doubts": own}), tuple[str, dict[str, list[str]]]):
        for said in doubts_of(other, theirs.get("doubts", [])) if other != site else ():
            doubt(said)


def doubts_of(site: str, told: list[str]) -> list[str]:
    """As the other sites show them."""
    return [f"{site} has a doubt about its table: {printable(said, _LONGEST_DOUBT)}" for said in told[:_MOST_DOUBTS]]
