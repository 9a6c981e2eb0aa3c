"""Figures that compare curves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchdec._utils.errors import InputError, one_of
from torchdec.training.reports.curves import Curve, Table
from torchdec.training.reports.figures import save_figure
from torchdec.training.reports.records import AXES, CURVES
from torchdec.training.reports.styles import styles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panels = Mapping[str, Mapping[str, Curve]]

X_AXES = ("step", *AXES, "train_seconds", "cost")
TAU = 250.0
_USUAL_AXES = ("step", "gradient_evaluations", "rounds")
_LOGARITHMIC = ("objective", "suboptimality", "distance", "consensus_error")
_FLOOR, _CEILING = 1e-16, 1e100
_WIDEST_LINEAR = 30  # a chart's longest curve over its shortest, beyond which x is logarithmic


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

    "cost" is an agent's gradient evaluations plus `tau` a round. A panel's last chart has its note.
    """
    from matplotlib.figure import Figure

    metric, axes = _metric(panels, metric), axes or _distinct_axes(panels)
    places = [(title, axis) for title in panels for axis in axes]
    columns = len(axes) if len(axes) > 1 else 2 if len(places) == 4 else min(3, len(places))
    rows = -(-len(places) // columns)
    figure = Figure(figsize=(max(4.2 * columns, 5.5), 2.9 * rows + 0.5), layout="constrained")
    looks = styles(panels)
    spread = max(_spread(panels[title], metric, axis, tau) for title, axis in places)
    for k, (title, axis) in enumerate(places):
        chart = figure.add_subplot(rows, columns, k + 1)
        for label, curve in panels[title].items():
            _draw(chart, curve, metric, axis, tau, {"label": label, **looks[label]})
        _scale(chart, panels[title], metric, spread > _WIDEST_LINEAR)
        names = {"step": "steps", "cost": f"gradients an agent + {tau:g} · rounds"}
        chart.set_xlabel(names.get(axis, axis.replace("_", " ")))
        if k % columns == 0:
            chart.set_ylabel(metric.replace("_", " "))
        if axis == axes[0]:
            chart.set_title(_literal(title), loc="left", fontsize=10, fontweight="bold")
        if axis == axes[-1] and notes:
            note = _literal(notes[title])
            chart.text(0.98, 0.97, note, transform=chart.transAxes, ha="right", va="top", size=8)
    _legend(figure, panels, columns)
    for file in files:
        save_figure(figure, file)


def _metric(panels: Panels, metric: str | None) -> str:
    runs = [run for curves in panels.values() for run in _runs(curves)]
    has_optimum = all(np.isfinite(run["suboptimality"]).any() for run in runs)
    metric = metric or ("suboptimality" if has_optimum else "objective")
    if not any(np.isfinite(run[metric]).any() for run in runs):
        raise InputError(f"none of the runs has {metric}")
    return metric


def _distinct_axes(panels: Panels) -> list[str]:
    """The usual axes, but for any that in every panel is only a multiple of an earlier one."""

    def rescales(axis: str, other: str, curves: Mapping[str, Curve]) -> bool:
        a, b = (np.concatenate([run[name] for run in _runs(curves)]) for name in (axis, other))
        return bool(np.allclose(a * b.max(), b * a.max(), rtol=1e-9))

    axes: list[str] = []
    for axis in _USUAL_AXES:
        if not any(all(rescales(axis, other, each) for each in panels.values()) for other in axes):
            axes.append(axis)
    return axes


def _runs(curves: Mapping[str, Curve]) -> list[Table]:
    return [run for curve in curves.values() for run in curve.runs]


def _along(run: Table, axis: str, tau: float) -> np.ndarray:
    return run["gradients_an_agent"] + tau * run["rounds"] if axis == "cost" else run[axis]


def _spread(curves: Mapping[str, Curve], metric: str, axis: str, tau: float) -> float:
    """The longest run over the shortest, but for those that blew up."""
    runs = [run for run in _runs(curves) if run[metric][-1] <= 10 * run[metric][0] + 1]
    ends = [end for run in runs if (end := _along(run, axis, tau)[-1]) > 0]
    return float(max(ends) / min(ends)) if ends else 1.0


def _draw(chart: Axes, curve: Curve, metric: str, axis: str, tau: float, look: Mapping[str, Any]) -> None:
    """Several seeds give their median and range. One that has ended keeps its last value."""
    xs, ys = [_along(run, axis, tau) for run in curve.runs], [run[metric] for run in curve.runs]
    if metric == "consensus_error":
        ys = [np.where(y > 0, y, np.nan) for y in ys]
    if metric in _LOGARITHMIC:
        ys = [np.clip(y, _floor(curve), _CEILING) for y in ys]
    points = zip(xs, ys, strict=True)
    known = [(x[keep], y[keep]) for x, y in points if (keep := np.isfinite(x + y)).any()]
    if not any((x > 0).any() for x, _ in known):  # on a log axis, no length to space markers by
        look = {**look, "markevery": None}
    if len(known) < 2:
        chart.plot(*(known[0] if known else ([], [])), **look)
        return
    there, back = (np.log, np.exp) if metric in _LOGARITHMIC else (np.positive, np.positive)
    x = np.unique(np.concatenate([x for x, _ in known]))
    values = np.array([np.interp(x, own, there(y), left=np.nan) for own, y in known])
    low, high = back(values.min(0)), back(values.max(0))
    chart.fill_between(x, low, high, color=look["color"], alpha=0.2, linewidth=0)
    shown = x <= max(np.median([own[-1] for own, _ in known]), np.min(x[x > 0], initial=np.inf))
    chart.plot(x[shown], back(np.median(values, axis=0))[shown], **look)


def _floor(curve: Curve) -> float:
    """The least value that a logarithmic axis shows."""
    return _FLOOR * min([1.0, *curve.loss_units])


def _scale(chart: Axes, curves: Mapping[str, Curve], metric: str, is_logarithmic: bool) -> None:
    if metric in _LOGARITHMIC:
        chart.set_yscale("log")
    values = [run[metric] for run in _runs(curves)]
    starts = [each[0] for each in values if each[0] > 0]
    if metric in ("suboptimality", "distance") and starts:  # clip runs that diverge
        lowest = min(np.nanmin(each, initial=np.inf) for each in values)
        if metric == "suboptimality":  # and those that overshot their tolerance
            lowest = max(lowest, min(goal for curve in curves.values() for goal in curve.goals()))
        chart.set_ylim(max(lowest, min(map(_floor, curves.values()))) / 3, 10 * max(starts))
    if is_logarithmic:
        chart.set_xscale("log", nonpositive="mask")
    else:
        chart.ticklabel_format(axis="x", scilimits=(0, 5), useMathText=True)
        chart.locator_params(axis="x", nbins=5)
        _fit_to_what_shows(chart)
    chart.grid(alpha=0.3)


def _fit_to_what_shows(chart: Axes) -> None:
    """End the x axis where the last curve leaves the chart at the bottom."""
    ends = []
    for line in chart.lines:
        x, y = np.asarray(line.get_xydata()).T
        shown = np.flatnonzero(y >= chart.get_ylim()[0])
        ends += [x[min(shown[-1] + 1, len(x) - 1)]] if len(shown) else []
    if max(ends, default=0) > 0:
        chart.set_xlim(-0.03 * max(ends), 1.05 * max(ends))


def _legend(figure: Figure, panels: Panels, columns: int) -> None:
    lines = {str(line.get_label()): line for chart in figure.axes for line in chart.get_lines()}
    fit = max(1, min(len(lines), 42 * columns // (max(map(len, lines)) + 5)))
    counts = {len(curve.runs) for curves in panels.values() for curve in curves.values()}
    seeds = f"{max(counts)} seeds" if len(counts) == 1 else "the seeds"
    title = f"median and range of {seeds}" if max(counts) > 1 else None
    handles, labels = list(lines.values()), map(_literal, lines)
    across = -(-len(lines) // -(-len(lines) // fit))  # rows of even length
    figure.legend(handles, labels, loc="outside lower center", ncols=across, frameon=False, title=title)


def _literal(text: str) -> str:
    """Matplotlib reads TeX between dollars, hides a label with a leading _, and fails on bytes."""
    text = text.encode(errors="replace").decode().replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
