"""An experiment in numbers: what each curve spent to reach the tolerance."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping
from pathlib import Path

from torchdec._utils.writing import write_atomically
from torchdec.training.reports.curves import Curve
from torchdec.training.reports.records import AXES

_SPENT = ("step", *AXES)


def write(panels: Mapping[str, Mapping[str, Curve]], path: Path) -> None:
    """A row for each curve: the median over its seeds of what it spent, if it reached `tol`."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(["panel", "curve", "lr", "seeds", *_SPENT, "last_error"])
    for title, curves in panels.items():
        for label, curve in curves.items():
            spent = ["" if value is None else round(value) for value in map(curve.spent, _SPENT)]
            table.writerow([title, label, curve.lr, len(curve.runs), *spent, curve.last_error()])
    write_atomically(path, text.getvalue().encode())


def cheapest(curves: Mapping[str, Curve]) -> str:
    """Which curve reaches `tol` at the least cost, if any, as a round's price τ grows from 0."""
    lines = {}  # a cost is gradients + τ · rounds
    for label, curve in curves.items():
        gradients, rounds = curve.spent("gradients_an_agent"), curve.spent("rounds")
        if gradients is not None and rounds is not None:
            lines[label] = gradients, rounds
    if not lines:
        return ""
    leader, parts = min(lines, key=lines.__getitem__), list[str]()
    while rivals := [(g, r, label) for label, (g, r) in lines.items() if r < lines[leader][1]]:
        gradients, rounds = lines[leader]
        tau, _, successor = min(((g - gradients) / (rounds - r), r, name) for g, r, name in rivals)
        parts.append(f"{leader} up to τ = {float(f'{tau:.2g}'):,g}")
        leader = successor
    return "cheapest: " + ", ".join([*parts, f"then {leader}" if parts else f"{leader} at any τ"])
