"""coefficients.csv and sites.csv, and how their figures are shown to people."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchdec._utils.foreign import printable
from torchdec._utils.text import as_csv
from torchdec.training.tasks.coefficients import Coefficients
from torchdec.training.tasks.findings import MISSING_IN, OUTCOME, Findings, Line

_SPELLINGS = {"auc": "AUC", "rmse": "RMSE", "r2": "R²", "baseline_accuracy": "baseline"}


def coefficients_csv(table: Coefficients) -> bytes:
    columns: dict[str, list] = {"term": table.terms}
    columns |= {name: _cells(values) for name, values in table.numbers.items()}
    columns |= {"class": table.classes} if table.classes else {}
    return as_csv(list(columns), columns.values())


def _cells(values: np.ndarray) -> list[float | None]:
    is_empty = np.isnan(values)
    return [None] * len(values) if is_empty.all() else np.where(is_empty, np.array(None), values).tolist()


def site_lines(found: Findings, result: Mapping[str, Any]) -> list[Line]:
    """One for each site, also for those that are missing, and all with the same keys."""
    keys = list(dict.fromkeys(key for line in found.sites.values() for key in line))
    keys.sort(key=lambda key: key.startswith(MISSING_IN) + key.startswith("missing"))
    lines = []
    for agent in sorted([*found.sites, *result["missing_agents"]]):
        own = found.sites.get(agent)
        status = "missing" if own is None else "joined late" if agent in result["late_agents"] else "took part"
        line: Line = {"site": result["sites"][agent] if result["sites"] else agent, "status": status}
        unsaid = {key: 0 if own and key.startswith(MISSING_IN) else None for key in keys}
        lines.append(line | unsaid | (own or {}))
    return lines


def sites_csv(lines: list[Line]) -> bytes:
    return as_csv(list(lines[0]), ([line[key] for line in lines] for key in lines[0]))


def withheld_scores(found: Findings) -> str:
    cure = "more test rows, or data.holdout=0," if found.rows == "test" else "more rows"
    return (
        f"some scores are withheld, as they would tell a site's count of fewer than {found.min_count} rows; "
        f"{cure} or a lower data.min_count would give them"
    )


def title(name: str) -> str:
    """Of a figure: "test AUC" for test_auc. A user's words stay as they are."""
    if name.startswith((OUTCOME, MISSING_IN)):
        return name
    rows, _, figure = name.partition("_")
    return f"{rows} {_SPELLINGS[figure]}" if figure in _SPELLINGS else name.replace("_", " ")


def rounded(value: object, digits: int = 3) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, float):
        return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:#.{digits}g}".rstrip(".")
    return f"{value:,}" if isinstance(value, int) else str(value)


def shown_cells(table: Coefficients, row: int) -> dict[str, str]:
    """A term's figures by their titles. Those that the whole table lacks are empty."""
    x = {name: float(values[row]) for name, values in table.numbers.items()}
    if math.isnan(x["coefficient"]):
        return {"coefficient": "not finite" if row in table.unbounded else "left out"}
    if table.terms[row] in table.references:
        return {"coefficient": "reference"}
    cells = {"std. error": rounded(x["std_error"])}
    cells["p"] = "<0.001" if x["p"] < 0.001 else "" if math.isnan(x["p"]) else f"{x['p']:.3f}"
    ends = [x["ci_low"], x["ci_high"]]
    digits = _digits(*ends)
    cells["coefficient"] = rounded(x["coefficient"], digits)
    if not math.isnan(x["odds_ratio"]):
        ends = [math.inf if end > 700 else math.exp(end) for end in ends]
        near_one = sum(abs(x["coefficient"]) < 10**-k for k in (2, 3, 4, 5))  # or a ratio for one dollar is 1.00
        digits = max(_digits(*ends), 3 + near_one)
        cells["odds ratio"] = rounded(x["odds_ratio"], digits)
    elif not np.isnan(table.numbers["odds_ratio"]).all():  # an intercept, in a column of odds ratios' intervals
        return cells
    return cells | {"95% interval": " to ".join(rounded(end, digits) for end in ends if not math.isnan(end))}


def _digits(low: float, high: float) -> int:
    """Three, or as many as it takes for the ends of an interval to be at least three apart in the last of them."""
    if not 0 < high - low < math.inf:
        return 3
    first = math.floor(math.log10(max(abs(low), abs(high))))
    return min(max(3, 1 + first - math.floor(math.log10((high - low) / 3))), 15)


def shown_table(table: Coefficients, rows: range | list[int]) -> tuple[list[str], list[list[str]]]:
    """The titles and the cells of these rows, without the columns that are empty."""
    lines = [{"term": printable(table.terms[row], 100), **shown_cells(table, row)} for row in rows]
    order = ("term", "coefficient", "std. error", "p", "odds ratio", "95% interval")
    titles = [name for name in order if any(line.get(name) for line in lines)]
    return titles, [[line.get(name, "") for name in titles] for line in lines]
