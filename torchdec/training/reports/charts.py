"""The report's charts, as SVG. They hold numbers and fixed words, and none of a user's text.

They are written directly, since Matplotlib would take longer than the fit.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from torchdec.training.tasks.ranking import Curve

_SIDE, _LEFT, _TOP = 240, 48, 10
_STRIP, _PAD = 240, 16


def roc(curve: Curve) -> str:
    return _square("ROC curve", "1 − specificity", "sensitivity", _line(*curve))


def calibration(curve: Curve) -> str:
    dots = "".join(f'<circle cx="{a:.1f}" cy="{b:.1f}" r="3.5"/>' for a, b in _places(*curve))
    return _square("Calibration", "predicted probability", "observed share", _line(*curve) + dots)


class Forest:
    """A forest plot in strips, one for each row of a table. Log odds are labelled as odds ratios."""

    def __init__(self, values: Iterable[float], has_odds: bool) -> None:
        finite = [0.0, *(value for value in values if math.isfinite(value))]
        limit = math.log(100) if has_odds else math.inf
        low, high = max(min(finite), -limit), min(max(finite), limit)
        self._low, self._has_odds = low, has_odds
        self._high = max(high, low + 0.01) if has_odds or low == high else high

    def strip(self, value: float, low: float, high: float) -> str:
        marks = f'<path class="guide" d="M{self._x(0)} 0v24"/>'
        if not math.isnan(low):
            marks += f'<path class="data" d="M{self._x(low)} 12H{self._x(high)}"/>'
        if self._low <= value <= self._high:
            marks += f'<circle cx="{self._x(value)}" cy="12" r="3.5"/>'
        elif not math.isnan(value):
            marks += f'<path d="M{self._x(value)} 7l{math.copysign(9, value)} 5l{-math.copysign(9, value)} 5z"/>'
        return f'<svg width="{_STRIP}" height="24" aria-hidden="true">{marks}</svg>'

    def axis(self) -> str:
        span = self._high - self._low
        if self._has_odds and span > 1:
            ratios = (
                (0.01, 0.1, 1, 10, 100) if span > 5 else (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100)
            )
            ticks = {math.log(ratio): ratio for ratio in ratios}
        else:
            low, high = map(math.exp if self._has_odds else float, (self._low, self._high))
            unit = 10 ** math.floor(math.log10((high - low) / 4))
            step = next(unit * k for k in (1, 2, 5, 10) if (high - low) / (unit * k) <= 4)
            values = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
            ticks = {math.log(value) if self._has_odds else value: value for value in values}
        marks = "".join(
            f'<path class="frame" d="M{self._x(at)} 0v5"/><text x="{self._x(at)}" y="17">{label:.4g}</text>'
            for at, label in ticks.items()
            if self._low <= at <= self._high
        )
        name = "odds ratio" if self._has_odds else "coefficient"
        marks += f'<path class="frame" d="M{_PAD} 0H{_STRIP - _PAD}"/><text x="{_STRIP / 2}" y="33">{name}</text>'
        return f'<svg width="{_STRIP}" height="38" role="img" aria-label="The forest plot\'s axis">{marks}</svg>'

    def _x(self, value: float) -> float:
        share = min(max((value - self._low) / (self._high - self._low), 0), 1)
        return round(_PAD + share * (_STRIP - 2 * _PAD), 1)


def _places(x: np.ndarray, y: np.ndarray) -> Iterable[tuple[float, float]]:
    return zip(_LEFT + _SIDE * x, _TOP + _SIDE * (1 - y), strict=True)


def _line(x: np.ndarray, y: np.ndarray) -> str:
    return '<polyline class="data" points="{}"/>'.format(" ".join(f"{a:.1f},{b:.1f}" for a, b in _places(x, y)))


def _square(name: str, across: str, up: str, marks: str) -> str:
    bottom, middle = _TOP + _SIDE, _SIDE / 2
    ticks = "".join(
        f'<text x="{_LEFT + _SIDE * at}" y="{bottom + 16}">{at:g}</text>'
        f'<text x="{_LEFT - 15}" y="{bottom - _SIDE * at + 4}">{at:g}</text>'
        for at in (0, 0.25, 0.5, 0.75, 1)
    )
    return (
        f'<svg width="{_LEFT + _SIDE + 12}" height="{bottom + 40}" role="img" aria-label="{name}">'
        f'<rect class="frame" x="{_LEFT}" y="{_TOP}" width="{_SIDE}" height="{_SIDE}"/>'
        f'<path class="guide" d="M{_LEFT} {bottom}l{_SIDE} {-_SIDE}"/>{ticks}{marks}'
        f'<text x="{_LEFT + middle}" y="{bottom + 34}">{across}</text>'
        f'<text transform="translate(11 {_TOP + middle}) rotate(-90)">{up}</text></svg>'
    )
