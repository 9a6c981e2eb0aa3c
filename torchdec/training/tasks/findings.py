"""What a finished run has found: its scores, its coefficients, and a line on each site."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdec._utils.text import as_text
from torchdec.training.tasks.coefficients import Coefficients
from torchdec.training.tasks.discretion import doubts_of
from torchdec.training.tasks.scores import Scores, Tellable, are_large, scores
from torchdec.training.tasks.shards import Shards
from torchdec.training.tasks.task import Task

MOST_CLASSES = 20  # that are listed one by one
MISSING_IN = "missing in "  # and a column's name, as a key of a site's line
OUTCOME = "outcome="  # and a class, likewise
# The cells of a site's line whose totals are known, and those from which each follows; by how their keys begin.
_REVEALING = {
    "test_rows": ("rows", "test_"),
    OUTCOME: ("train_",),
    "mean_outcome": ("train_",),
    MISSING_IN: ("missing_values", "rows_left_out"),
}

Line = dict[str, int | float | str | None]


class _LastWords(NamedTuple):
    """What each process tells at the end."""

    lines: list[tuple[int, Line]]  # by agent
    refusals: list[tuple[int, str]]
    doubts: list[str]  # again, as the set-up may not have heard this site


class Findings(NamedTuple):
    """
    Attributes:
        rows: Which were scored: "test", or if there are none, "train".
        sites: A line of sites.csv for each, by its first agent.
        remarks: What a reader of the coefficients must know.
        min_count: The largest of the sites'.
        is_withheld: Whether some of the scores are, as they rest on a small count.
        is_study: Whether it is one at any site.
        refusals: Why agents have left, as far as they have told that.
        doubts: About the data, for the report.
    """

    rows: str
    scores: Scores
    sites: dict[int, Line]
    coefficients: Coefficients | None
    remarks: list[str]
    min_count: int
    is_withheld: bool
    is_study: bool
    refusals: dict[int, str]
    doubts: list[str]

    @property
    def figures(self) -> dict[str, float | None]:
        return {f"{self.rows}_{name}": value for name, value in self.scores.figures.items()}


@torch.no_grad()
def findings(task: Task) -> Findings:
    """Of the mean model at the last evaluation. A collective."""
    shards, members = task.shards, task.members
    own_kind = torch.tensor([len(shards.test_labels) > 0, shards.min_count, task.is_study])
    has_tests, min_count, is_study = members.max(own_kind).tolist()
    kind, labels = ("test", shards.test_labels) if has_tests else ("train", shards.labels)
    margins, classes = task.margins(of_tests=bool(has_tests)), len(shards.classes or ())
    is_whole = members.size == 1 or (has_tests and not shards.has_own_tests)
    withheld = [not each for each in _tellable(shards, margins, labels)]
    told = Tellable(*(not each for each in members.max(torch.tensor(withheld).long()).tolist()))
    overall = scores(margins, labels, classes, told, None if is_whole else members.sum, min_count)
    coefficients = task.coefficients()

    lines = []
    for agent, rows in _sites(shards, list(members.numbers)):
        line = profile(shards, rows)
        if len(labels[rows]) and (shards.is_site or not has_tests):  # one file's test rows belong to no agent
            own = scores(margins[rows], labels[rows], classes, _tellable(shards, margins[rows], labels[rows]))
            line |= {f"{kind}_{name}": value for name, value in own.figures.items()}
        lines.append((agent, line))
    # Last of all, so that a site that has slept since its last sums finds that the others have gone on.
    own_doubts = shards.details.doubts_to_tell if shards.is_site else []
    last_words = _LastWords(lines, list(task.network.session.refusals().items()), own_doubts)
    everyone = members.gather_as(last_words, _LastWords)
    sites = {agent: line for theirs in everyone for agent, line in theirs.lines}
    refusals = {agent: cause for theirs in everyone for agent, cause in theirs.refusals}
    doubts = list(shards.doubts)
    for rank, theirs in enumerate(everyone):
        if rank != members.rank:
            doubts += [said for said in doubts_of(members.name_of(rank), theirs.doubts) if said not in doubts]
    _hide_second_cells(list(sites.values()))
    return Findings(
        kind, overall, sites, coefficients, task.remarks(), min_count, not all(told), bool(is_study), refusals, doubts
    )


def profile(shards: Shards, rows: slice) -> Line:
    """The rows, outcomes and missing values of a whole site, or of one agent's share of a file.

    The training rows' counts are known from the set-up and the steps. So a sum is told only if its parts could be.
    """
    details, least, train = shards.details, shards.min_count, shards.labels[rows]
    test = shards.test_labels if shards.is_site else train[:0]
    left_out = details.rows_left_out if shards.is_site else 0
    has_rows = are_large([len(test)], least)

    missing: Line = {}
    for name, lacks in details.missing.items():
        here, elsewhere = int(lacks[rows].sum()), details.missing_elsewhere[name] if shards.is_site else 0
        parts = here, len(train) - here, elsewhere, len(test) + left_out - elsewhere
        missing[MISSING_IN + name] = here + elsewhere if are_large(parts, least) else None
    counts = [count for count in missing.values() if isinstance(count, int)]
    has_missing = len(counts) == len(missing)

    line: Line = {"rows": len(train) + len(test) if has_rows else None}
    if shards.is_site:
        line["test_rows"] = len(test) if has_rows else None
        line["rows_left_out"] = left_out if has_missing and are_large([left_out], least) else None
    if shards.classes is None:
        is_told = has_rows and len(train) >= least
        line["mean_outcome"] = float(torch.cat([train, test]).mean()) if is_told else None
    elif len(shards.classes) <= MOST_CLASSES:
        of_train, of_test = (_class_counts(each, len(shards.classes)) for each in (train, test))
        is_told = are_large([*of_train, *of_test], least)
        for label, count in zip(shards.classes, (of_train + of_test)[1:].tolist(), strict=True):
            line[OUTCOME + as_text(label)] = count if is_told else None
    return line | {"missing_values": sum(counts) if has_missing else None} | missing


def _class_counts(labels: Tensor, classes: int) -> np.ndarray:
    """With the rows of an unknown class first."""
    return np.bincount(labels.numpy() + 1, minlength=classes + 1)


def _tellable(shards: Shards, margins: Tensor, labels: Tensor) -> Tellable:
    return Tellable.of(margins, labels, len(shards.classes or ()), shards.min_count)


def _hide_second_cells(lines: list[Line]) -> None:
    """A cell that only one line hides would follow from the total, so the smallest other line hides it too."""
    by_size = sorted(lines, key=lambda line: float(line.get("rows") or 0))
    for key in dict.fromkeys(key for line in lines for key in line):
        revealing = next((others for kind, others in _REVEALING.items() if key.startswith(kind)), None)
        telling = [line for line in by_size if line.get(key, 0) is not None]
        if revealing and telling and len(telling) == len(lines) - 1:
            telling[0] |= dict.fromkeys([key, *(name for name in telling[0] if name.startswith(revealing))])


def _sites(shards: Shards, agents: list[int]) -> Iterator[tuple[int, slice]]:
    if shards.is_site:
        yield agents[0], slice(None)
        return
    for agent, stop, count in zip(agents, np.cumsum(shards.counts).tolist(), shards.counts.tolist(), strict=True):
        yield agent, slice(stop - count, stop)
