"""report.html: one page for people, without scripts, links or rows of data."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from torchdec._utils.errors import counted, listed
from torchdec._utils.text import as_text
from torchdec.training.reports import charts
from torchdec.training.reports.tables import rounded, shown_table, title, withheld_scores
from torchdec.training.tasks.coefficients import Coefficients
from torchdec.training.tasks.findings import MOST_CLASSES, Findings, Line
from torchdec.training.tasks.task import Task

_MOST_TERMS, _MOST_SITES = 300, 12
_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; max-width: 70em; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.6em; border-bottom: 1px solid #ccc }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 0 .7em; height: 24px; text-align: right; white-space: nowrap }
thead th { border-bottom: 1px solid #888 }
tr > :first-child, .words td, .words th { text-align: left; white-space: normal; min-width: 9em }
tbody th { font-weight: normal }
tbody tr:nth-child(even) { background: #f3f5f7 }
.warning { border-left: 4px solid #b3261e; background: #fdf0ef; padding: .5em .8em }
figure { display: inline-block; vertical-align: top; width: 310px; margin: 1em 2em 0 0 }
figcaption { font-size: 13px; color: #555 }
svg { display: block; fill: #0b5cad }
svg text { fill: #333; font-size: 12px; text-anchor: middle }
.data { fill: none; stroke: #0b5cad; stroke-width: 2 }
.frame { fill: none; stroke: #888 }
.guide { fill: none; stroke: #888; stroke-dasharray: 3 3 }
</style>"""


class _Markup(str):
    """What is not of this class is escaped."""


def page(task: Task, result: Mapping[str, Any], found: Findings, sites: list[Line]) -> str:
    shards = task.shards
    kind = "Least-squares regression" if found.coefficients else "Classifier"
    if getattr(task.single, "has_odds", False):
        kind = "Logistic regression" if len(shards.classes or ()) == 2 else "Multinomial logistic regression"
    heading = f"{kind} of {label}" if (label := shards.recipe.get("label")) else kind
    parts = [_tag("h1", heading), *_overview(task, result, found)]
    if found.coefficients:
        parts += _coefficients(task, found.coefficients, found.remarks, found.is_study)
    parts += [*_performance(task, found), *_sites(sites, shards.is_site, found.min_count), *_columns(task, result)]
    return "\n".join([_HEAD, _tag("title", heading), "</head><body>", *parts, "</body></html>\n"])


def _overview(task: Task, result: Mapping[str, Any], found: Findings) -> Iterator[str]:
    config, holders = task.config, counted(len(found.sites), "site") if task.shards.is_site else "one source"
    weights = ", and balanced class weights" if config.class_weight else ""
    is_incomplete = result["status"] == "incomplete"
    ending = "is incomplete" if is_incomplete else result["status"]
    yield _tag(
        "p",
        f"Fitted on {counted(task.shards.rows, 'row')} of {holders} by {result['algorithm']}, "
        f"with l2={config.l2:g}{weights}. It {ending} after {counted(result['steps'], 'step')}.",
    )
    if is_incomplete:
        yield _warning(_sentence(result["reason"]))
    elif result["missing_agents"]:
        yield _warning(f"The model lacks the data of {listed(result['missing_agents'])}, which was missing at the end.")
    if late := sorted(set(result["late_agents"]).difference(result["missing_agents"])):
        yield _warning(f"The run began without {listed(late)}, whose rows count, but not for the choice of terms.")
    if result["reason"] and not is_incomplete:
        yield _warning(f"It stopped early: {result['reason']}.")
    yield from (_warning(f"{_without_folders(doubt, task)}.") for doubt in found.doubts[:20])


def _coefficients(task: Task, table: Coefficients, remarks: list[str], is_study: bool) -> Iterator[str]:
    classes, has_odds = list(map(as_text, task.shards.classes or ())), getattr(task.single, "has_odds", False)
    meaning = "the change in the outcome"
    if has_odds:
        meaning = f"the log odds ratio of {'each class' if table.classes else classes[1]} against {classes[0]}"
    yield _tag("h2", "Coefficients")
    note = _sentence(table.note) if is_study else ""
    yield _tag("p", f"Each is {meaning}, for one unit of its column or against the reference level. {note}".rstrip())
    yield from (_warning(f"{remark}.") for remark in remarks[:20])
    count, numbers = min(len(table.terms), _MOST_TERMS), table.numbers
    points = np.stack([numbers[name][:count] for name in ("coefficient", "ci_low", "ci_high")], 1)
    points[[term == "intercept" or term in table.references for term in table.terms[:count]]] = np.nan
    forest = charts.Forest(points.ravel().tolist(), has_odds)
    for label in dict.fromkeys(table.classes[:count] if table.classes else [None]):
        rows = [row for row in range(count) if not table.classes or table.classes[row] == label]
        titles, lines = shown_table(table, rows)
        lines = [[*line, _Markup(forest.strip(*points[row]))] for row, line in zip(rows, lines, strict=True)]
        if label is not None:
            yield _tag("h3", f"{label} against {classes[0]}")
        yield _table([*titles, ""], lines, footer=[*[""] * len(titles), _Markup(forest.axis())])
    if count < len(table.terms):
        yield _tag("p", f"These are the first {count} of {len(table.terms):,} terms; coefficients.csv has all.")


def _performance(task: Task, found: Findings) -> Iterator[str]:
    scores, classes = found.scores, list(map(as_text, task.shards.classes or ()))
    yield _tag("h2", "Performance")
    rows = "rows that were held out" if found.rows == "test" else "the training rows, which flatters the model"
    judged = f"Sensitivity and specificity are {f'of {classes[1]}' if len(classes) == 2 else 'means over the classes'}"
    terms = f" {judged}, and the baseline always guesses the commonest class." if classes else ""
    yield _tag("p", f"On {rows}.{terms}")
    if found.is_withheld:
        yield _tag("p", _sentence(withheld_scores(found)))
    figures = {title(name): rounded(value) for name, value in found.figures.items() if value is not None}
    yield _table(["figure", "value"], figures.items())
    if 0 < len(scores.counts) <= MOST_CLASSES:
        lines = (map(rounded, (label, *counts)) for label, counts in zip(classes, scores.counts, strict=True))
        yield _tag("p", "") + _table(["class", "rows", "found"], lines)
    if scores.ranking:
        about = "about " if task.shards.is_site and found.min_count > 1 else ""
        caption = _tag("figcaption", f"ROC curve, with an area of {about}{scores.ranking.auc:.3f}")
        yield _tag("figure", _Markup(charts.roc(scores.ranking.roc) + caption))
        if getattr(task.single, "has_odds", True):
            text = "Calibration, in groups of about equal size. On the diagonal, probabilities are right."
            if task.config.class_weight:
                text += " Class weights move them off it."
            caption = _tag("figcaption", text)
            yield _tag("figure", _Markup(charts.calibration(scores.ranking.calibration) + caption))


def _sites(sites: list[Line], is_site: bool, min_count: int) -> Iterator[str]:
    yield _tag("h2", "Sites")
    if not is_site:
        yield _tag("p", "All rows come from one source. These are the agents that shared them.")
    shown = sites[:_MOST_SITES]
    first, *lines = ([title(key), *(rounded(site[key]) for site in shown)] for key in sites[0])
    yield _table(first, lines)
    if min_count > 1:
        text = f"A count of fewer than {min_count} rows is left empty, and so are the cells from which it would follow."
        yield _tag("p", text)
    if len(shown) < len(sites):
        yield _tag("p", f"These are the first {len(shown)} of {len(sites):,}; sites.csv has all.")


def _columns(task: Task, result: Mapping[str, Any]) -> Iterator[str]:
    shards = task.shards
    yield _tag("h2", "What was done to the data")
    if shards.is_site and (result["missing_agents"] or result["late_agents"]):
        then = "The counts and means in this part are those of the set-up, which may have had other sites."
        if task.encodes_anew:
            yield _warning(f"{then} The fit fills gaps and scales columns by the rows of the sites that are in it.")
        else:
            yield _warning(f"{then} The fit fills gaps and scales columns by them too.")
    yield from (_tag("p", _without_folders(line, task)) for line in shards.report if not line.startswith("  "))
    if treatments := list(shards.details.treatments.items()):
        yield _table(["column", "treatment"], treatments, kind="words")


def _without_folders(line: str, task: Task) -> str:
    for given in filter(None, map(task.config.data.get, ("test_path", "path"))):
        for path in (os.path.expanduser(str(given)), str(given)):
            line = line.replace(path, os.path.basename(path))
    return line


def _tag(name: str, content: str, kind: str = "") -> _Markup:
    text = content if isinstance(content, _Markup) else escape(content)
    return _Markup(f'<{name} class="{kind}">{text}</{name}>' if kind else f"<{name}>{text}</{name}>")


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def _warning(text: str) -> str:
    return _tag("p", text, "warning")


def _table(titles: Sequence[str], lines: Iterable[Iterable[str]], footer: Sequence[str] = (), kind: str = "") -> str:
    def row(cells: Iterable[str], name: str = "td") -> str:
        return "<tr>" + "".join(_tag(name if k else "th", cell) for k, cell in enumerate(cells)) + "</tr>\n"

    parts = f"<thead>{row(titles, 'th')}</thead><tbody>{''.join(map(row, lines))}</tbody>"
    if footer:
        parts += f"<tfoot>{row(footer)}</tfoot>"
    return _tag("div", _tag("table", _Markup(parts), kind), "table")
