"""Figures that compare curves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchdec._utils.errors import InputError, one_of
from torchdec.training.reports.curves import Curve, Table
from torchdec.training.reports.records import AXES, CURVES
from torchdec.training.reports.styles import styles
from torchdec.training.storage.files import writing

Panels = Mapping[str, Mapping[str, Curve]]

X_AXES = ("step", *AXES, "train_seconds", "cost")
TAU = 250.0
_USUAL_AXES = ("step", "gradient_evaluations", "rounds")
_LOGARITHMIC = ("objective", "suboptimality", "distance", "consensus_error")
_FLOOR, _CEILING = 1e-16, 1e100
_WIDEST_LINEAR = 30  # the longest curve of a chart over its shortest, beyond which the short ones are unreadable


def check_choices(metric: str | None, axes: Sequence[str] | None) -> None:
    one_of("the metric", metric, (None, *CURVES))
    if axes is not None and (isinstance(axes, str) or not isinstance(axes, Sequence) or not axes):
        raise InputError(f"axes must be a list such as [step,rounds], got {axes!r}")
    for axis in axes or ():
        one_of("an axis", axis, X_AXES)


def plot(
    panels: Panels,
    files: Sequence[Path],
    *,
    metric: str | None = None,
    axes: Sequence[str] | None = None,
    tau: float = TAU,
    notes: Mapping[str, str] | None = None,
) -> None:
    """Draw a chart for each panel and axis, and save the figure in each of the `files`.

    The axis "cost" is an agent's gradient evaluations plus `tau` for each round. A panel's last chart has its note.
    """
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    metric, axes = _metric(panels, metric), axes or _telling_axes(panels)
    places = [(title, axis) for title in panels for axis in axes]
    columns = len(axes) if len(axes) > 1 else 2 if len(places) == 4 else min(3, len(places))
    rows = -(-len(places) // columns)
    figure = Figure(figsize=(max(4.2 * columns, 5.5), 2.9 * rows + 0.5), layout="constrained")
    for file in files:
        if file.suffix[1:] not in figure.canvas.get_supported_filetypes():
            raise InputError(f"{file} must end in a picture format, such as .png, .pdf or .svg")
    looks = styles(panels)
    is_logarithmic = any(_spread(panels[title], metric, axis, tau) > _WIDEST_LINEAR for title, axis in places)
    for k, (title, axis) in enumerate(places):
        chart = figure.add_subplot(rows, columns, k + 1)
        for label, curve in panels[title].items():
            _draw(chart, curve, metric, axis, tau, {"label": label, **looks[label]})
        _scale(chart, panels[title], metric, is_logarithmic)
        chart.set_xlabel(f"gradients an agent + {tau:g} · rounds" if axis == "cost" else _words(axis))
        if k % columns == 0:
            chart.set_ylabel(_words(metric))
        if axis == axes[0]:
            chart.set_title(_literal(title), loc="left", fontsize=10, fontweight="bold")
        if axis == axes[-1] and notes:
            chart.text(0.98, 0.97, _literal(notes[title]), transform=chart.transAxes, ha="right", va="top", fontsize=8)
    _legend(figure, panels, columns)
    for file in files:
        with writing(file), rc_context({"pdf.fonttype": 42}):  # publishers refuse the default, Type 3
            file.parent.mkdir(parents=True, exist_ok=True)
            figure.savefig(file, dpi=100)


def _metric(panels: Panels, metric: str | None) -> str:
    runs = [run for curves in panels.values() for curve in curves.values() for run in curve.runs]
    if metric is None:
        metric = "suboptimality" if all(np.isfinite(run["suboptimality"]).any() for run in runs) else "objective"
    if not any(np.isfinite(run[metric]).any() for run in runs):
        raise InputError(f"none of the runs has {metric}")
    return metric


def _telling_axes(panels: Panels) -> list[str]:
    """The usual axes, but for any that in every panel is only a multiple of an earlier one."""

    def rescales(axis: str, other: str, curves: Mapping[str, Curve]) -> bool:
        a, b = (np.concatenate([run[name] for each in curves.values() for run in each.runs]) for name in (axis, other))
        return bool(np.allclose(a * b.max(), b * a.max(), rtol=1e-9))

    axes: list[str] = []
    for axis in _USUAL_AXES:
        if not any(all(rescales(axis, other, curves) for curves in panels.values()) for other in axes):
            axes.append(axis)
    return axes


def _along(run: Table, axis: str, tau: float) -> np.ndarray:
    return run["gradients_an_agent"] + tau * run["rounds"] if axis == "cost" else run[axis]


def _spread(curves: Mapping[str, Curve], metric: str, axis: str, tau: float) -> float:
    """The longest run over the shortest, but for those that blew up."""
    runs = [run for curve in curves.values() for run in curve.runs if run[metric][-1] <= 10 * run[metric][0] + 1]
    ends = [end for run in runs if (end := _along(run, axis, tau)[-1]) > 0]
    return float(max(ends) / min(ends)) if ends else 1.0


def _draw(chart: Any, curve: Curve, metric: str, axis: str, tau: float, look: Mapping[str, Any]) -> None:
    """Several seeds give their median, in a band from the least to the largest. One that has ended keeps its value."""
    xs, ys = [_along(run, axis, tau) for run in curve.runs], [run[metric] for run in curve.runs]
    if metric == "consensus_error":
        ys = [np.where(y > 0, y, np.nan) for y in ys]
    if metric in _LOGARITHMIC:
        ys = [np.clip(y, _FLOOR, _CEILING) for y in ys]
    known = [(x[keep], y[keep]) for x, y in zip(xs, ys, strict=True) if (keep := np.isfinite(x + y)).any()]
    if not any((x > 0).any() for x, _ in known):  # a log axis would have no length to space the markers by
        look = {**look, "markevery": None}
    if len(known) < 2:
        chart.plot(*(known[0] if known else ([], [])), **look)
        return
    there, back = (np.log, np.exp) if metric in _LOGARITHMIC else (np.positive, np.positive)
    x = np.unique(np.concatenate([x for x, _ in known]))
    values = np.array([np.interp(x, own, there(y), left=np.nan) for own, y in known])
    chart.fill_between(x, back(values.min(0)), back(values.max(0)), color=look["color"], alpha=0.2, linewidth=0)
    shown = x <= max(np.median([own[-1] for own, _ in known]), np.min(x[x > 0], initial=np.inf))
    chart.plot(x[shown], back(np.median(values, axis=0))[shown], **look)


def _scale(chart: Any, curves: Mapping[str, Curve], metric: str, is_logarithmic: bool) -> None:
    if metric in _LOGARITHMIC:
        chart.set_yscale("log")
    values = [run[metric] for curve in curves.values() for run in curve.runs]
    starts = [each[0] for each in values if each[0] > 0]
    if metric in ("suboptimality", "distance") and starts:  # a diverging run must not flatten the others
        lowest = min(np.nanmin(each, initial=np.inf) for each in values)
        if metric == "suboptimality":  # nor one that overshot its tolerance
            lowest = max(lowest, min((curve.tol or 0.0) for curve in curves.values()))
        chart.set_ylim(max(lowest, _FLOOR) / 3, 10 * max(starts))
    if is_logarithmic:
        chart.set_xscale("log", nonpositive="mask")
    else:
        chart.ticklabel_format(axis="x", scilimits=(0, 5), useMathText=True)
        chart.locator_params(axis="x", nbins=5)
        _fit_to_what_shows(chart)
    chart.grid(alpha=0.3)


def _fit_to_what_shows(chart: Any) -> None:
    """End the x axis where the last curve leaves the chart at the bottom."""
    ends = []
    for line in chart.lines:
        x, y = line.get_xydata().T
        shown = np.flatnonzero(y >= chart.get_ylim()[0])
        ends += [x[min(shown[-1] + 1, len(x) - 1)]] if len(shown) else []
    if max(ends, default=0) > 0:
        chart.set_xlim(-0.03 * max(ends), 1.05 * max(ends))


def _legend(figure: Any, panels: Panels, columns: int) -> None:
    lines = {line.get_label(): line for chart in figure.axes for line in chart.get_lines()}
    fit = max(1, min(len(lines), 42 * columns // (max(map(len, lines)) + 5)))
    counts = {len(curve.runs) for curves in panels.values() for curve in curves.values()}
    seeds = f"{max(counts)} seeds" if len(counts) == 1 else "the seeds"
    title = f"median and range of {seeds}" if max(counts) > 1 else None
    labels = map(_literal, lines)
    across = -(-len(lines) // -(-len(lines) // fit))  # rows of even length
    figure.legend(lines.values(), labels, loc="outside lower center", ncols=across, frameon=False, title=title)


def _literal(text: str) -> str:
    """Matplotlib reads mathematics between dollars, leaves out a label that begins with _, and cannot write bytes."""
    text = text.encode(errors="replace").decode().replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _words(name: str) -> str:
    return "steps" if name == "step" else name.replace("_", " ")
