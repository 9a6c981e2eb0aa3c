"""How a curve looks. A method keeps its colour and marker in every comparison of methods."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Mapping

from torchdec.training.reports.curves import Curve

_RED, _BLUE, _GREEN, _ORANGE, _PURPLE, _SKY, _BROWN, _OLIVE, _PINK, _GREY = _COLOURS = (
    *("#d62728", "#0072b2", "#009e73", "#e69f00", "#8a4fbf"),
    *("#56b4e9", "#8c564b", "#99991a", "#e377c2", "#7f7f7f"),
)
_MARKERS = "os^vDP<>Xph*"
_DASHES = ("-", "--", ":", "-.")

# A paper's own method is red, and those that it compares with differ in colour.
_METHODS = {
    "agd": ("black", "x"),
    "allreduce": ("black", "+"),
    "newton": ("black", "*"),
    "mudag": (_RED, "o"),
    "prox_mudag": (_RED, "p"),
    "pmgt_saga": (_RED, "D"),
    "pmgt_lsvrg": (_ORANGE, "P"),
    "apd": (_RED, "h"),
    "apd_sc": (_PINK, "o"),
    "dda": (_RED, "*"),
    "flexatc": (_PINK, "s"),
    "nids": (_BLUE, "s"),
    "pg_extra": (_GREEN, "^"),
    "p2d2": (_PURPLE, "v"),
    "acc_dngd": (_ORANGE, "D"),
    "apm_c": (_SKY, ">"),
    "push_diging": (_BLUE, "^"),
    "subgradient_push": (_GREY, "v"),
    "classic_dda": (_BROWN, "<"),
    "dsm": (_GREY, "X"),
    "gossip": (_OLIVE, "P"),
    "gradient_tracking": (_BROWN, "d"),
    "low_rank": (_PURPLE, "D"),
}


def styles(panels: Mapping[str, Mapping[str, Curve]]) -> dict[str, dict[str, object]]:
    """For each label, the arguments of a line.

    Further curves of a method keep its colour, and change dashes and marker. Where the panels only
    compare settings of one method, colours tell the labels apart.
    """
    charts = panels.values()
    methods = {label: curve.method or label for curves in charts for label, curve in curves.items()}
    compares = any(len({curve.method for curve in curves.values()}) > 1 for curves in charts)
    by_method = compares or all(len(curves) == 1 for curves in charts)
    seen, result = Counter[str](), {}
    for k, (label, method) in enumerate(methods.items()):
        if by_method:
            colour, marker = _METHODS.get(method) or _own(method)
            markers, turn = marker + _MARKERS.replace(marker, ""), seen[method]
            marker = markers[turn % len(markers)]
            seen[method] += 1
        else:
            turn, place = divmod(k, len(_COLOURS))
            colour, marker = _COLOURS[place], _MARKERS[k % len(_MARKERS)]
        result[label] = {
            "color": colour,
            "linestyle": _DASHES[turn % len(_DASHES)],
            "linewidth": 1.4,
            "zorder": 3 if colour == _RED else 2,
            "marker": marker,
            "markerfacecolor": "white",
            "markevery": (0.02 + 0.16 * k / len(methods), 0.16),  # staggered, for equal curves
        }
    return result


def _own(method: str) -> tuple[str, str]:
    number = zlib.crc32(method.encode())
    return _COLOURS[number % len(_COLOURS)], _MARKERS[number // len(_COLOURS) % len(_MARKERS)]
