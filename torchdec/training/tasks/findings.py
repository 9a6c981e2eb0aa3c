"""What a finished run has found: its scores, its coefficients, and a line on each site."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdec._utils.text import as_text
from torchdec.training.tasks.coefficients import Coefficients
from torchdec.training.tasks.scores import Scores, scores
from torchdec.training.tasks.shards import Shards
from torchdec.training.tasks.task import Task

MOST_CLASSES = 20  # that are listed one by one
MISSING_IN = "missing in "  # and a column's name, as a key of a site's line

Line = dict[str, float | str | None]


class Findings(NamedTuple):
    """
    Attributes:
        rows: Which were scored: "test", or if there are none, "train".
        sites: A line of sites.csv for each, by its first agent.
        remarks: What a reader of the coefficients must know.
        min_count: The largest of the sites'.
    """

    rows: str
    scores: Scores
    sites: dict[int, Line]
    coefficients: Coefficients | None
    remarks: list[str]
    min_count: int

    @property
    def figures(self) -> dict[str, float | None]:
        return {f"{self.rows}_{name}": value for name, value in self.scores.figures.items()}


@torch.no_grad()
def findings(task: Task) -> Findings:
    """Of the mean model at the last evaluation. A collective."""
    shards, members = task.shards, task.members
    has_tests, min_count = members.max(torch.tensor([len(shards.test_labels) > 0, shards.min_count])).tolist()
    kind, labels = ("test", shards.test_labels) if has_tests else ("train", shards.labels)
    margins, classes = task.margins(of_tests=bool(has_tests)), len(shards.classes or ())
    is_whole = members.size == 1 or (has_tests and not shards.has_own_tests)
    overall = scores(margins, labels, classes, None if is_whole else members.sum, min_count)

    own = []
    for agent, rows in _sites(shards, list(members.numbers)):
        line = profile(shards, rows)
        if shards.is_site or not has_tests:  # one file's test rows belong to no agent
            figures = _own_figures(margins[rows], labels[rows], classes, shards.min_count)
            line |= {f"{kind}_{name}": value for name, value in figures.items()}
        own.append((agent, line))
    sites = {agent: line for theirs in members.gather(own) for agent, line in theirs}
    return Findings(kind, overall, sites, task.coefficients(), task.remarks(), min_count)


def profile(shards: Shards, rows: slice) -> Line:
    """The rows, outcomes and missing values of a whole site, or of one agent's share of a file."""
    labels, missing = (
        shards.labels[rows],
        {name: int(lacks[rows].sum()) for name, lacks in shards.details.missing.items()},
    )
    line: Line = {"rows": len(labels)}
    if shards.is_site:
        line |= {"rows": len(labels) + len(shards.test_labels), "test_rows": len(shards.test_labels)}
        line["rows_left_out"] = shards.details.rows_left_out
        labels = torch.cat([labels, shards.test_labels])
        missing = {name: count + shards.details.missing_elsewhere[name] for name, count in missing.items()}
    if shards.classes is None:
        line["mean_outcome"] = float(labels.mean()) if len(labels) >= shards.min_count else None
    elif len(shards.classes) <= MOST_CLASSES:
        counts = torch.bincount(labels[labels >= 0], minlength=len(shards.classes)).tolist()
        is_told = _may_tell(counts, shards.min_count)
        line |= {f"outcome={as_text(c)}": n if is_told else None for c, n in zip(shards.classes, counts, strict=True)}
    return line | {"missing_values": sum(missing.values())} | {MISSING_IN + name: n for name, n in missing.items()}


def _sites(shards: Shards, agents: list[int]) -> Iterator[tuple[int, slice]]:
    if shards.is_site:
        yield agents[0], slice(None)
        return
    for agent, stop, count in zip(agents, np.cumsum(shards.counts).tolist(), shards.counts.tolist(), strict=True):
        yield agent, slice(stop - count, stop)


def _own_figures(margins: Tensor, labels: Tensor, classes: int, min_count: int) -> dict[str, float | None]:
    if len(labels) < min_count:
        return {}
    found = scores(margins, labels, classes)
    return found.figures if _may_tell([rows for rows, _ in found.counts], min_count) else {}


def _may_tell(counts: list[int], min_count: int) -> bool:
    """If one count is too small, so are all: the others and their sum would give it away."""
    return not any(0 < count < min_count for count in counts)
