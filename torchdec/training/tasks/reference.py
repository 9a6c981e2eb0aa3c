"""The centralised optimum that suboptimality is measured against, found without pooling the data."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchdec.network.internal import Members

_MOST_STEPS = 30_000
_PATIENCE = 100

#: Maps a point, and whether its value is wanted, to the smooth part's gradient with the value appended.
Oracle = Callable[[Tensor, bool], Tensor]


def solve(
    oracle: Oracle,
    start: Tensor,
    steps: Tensor | float,
    members: Members,
    prox: Callable[[Tensor], Tensor] | None,
    penalty: Callable[[Tensor], float],
) -> Tensor:
    """The minimiser. One process searches and the others serve its questions, so no branch can part them.

    Args:
        oracle: A collective.
        steps: A safe step size, one for all entries or one each.
        prox: The proximal map at those steps, if there is a penalty.
    """
    message = torch.cat([start, start.new_zeros(1)])  # the point, then 0 for the end, 1 to ask, 2 with the value

    def ask(x: Tensor, with_value: bool) -> Tensor:
        message[:-1], message[-1] = x, 1 + with_value
        return oracle(members.broadcast(message)[:-1], with_value)

    if members.rank == 0:
        x = start if prox is not None else _quasi_newton(ask, start, steps)
        message[:-1], message[-1] = _accelerated(ask, start, x, steps, prox or (lambda x: x), penalty), 0
        return members.broadcast(message)[:-1]
    while kind := int(members.broadcast(message)[-1]):
        oracle(message[:-1], kind == 2)
    return message[:-1]


def _quasi_newton(ask: Oracle, start: Tensor, steps: Tensor | float) -> Tensor:
    """L-BFGS, which unlike a fixed step adapts to a loss that is far flatter than its bound."""
    from scipy.optimize import minimize

    scale = torch.as_tensor(steps).to(start).sqrt()

    def scaled(u: np.ndarray) -> tuple[float, np.ndarray]:
        answer = ask(torch.tensor(u).to(start) * scale, True)
        return float(answer[-1]), (answer[:-1] * scale).cpu().numpy()

    options = {"maxcor": 20, "maxiter": 5000, "ftol": 1e-16, "gtol": 1e-14}
    found = minimize(scaled, (start / scale).cpu().numpy(), jac=True, method="L-BFGS-B", options=options)
    return torch.from_numpy(found.x).to(start) * scale


def _accelerated(
    ask: Oracle,
    start: Tensor,
    x: Tensor,
    steps: Tensor | float,
    prox: Callable[[Tensor], Tensor],
    penalty: Callable[[Tensor], float],
) -> Tensor:
    """FISTA from x, restarted whenever the momentum points uphill."""

    def length(move: Tensor) -> float:
        return float((move.square() / steps).sum().sqrt())

    first = length(prox(start - steps * ask(start, False)[:-1]) - start)
    y, age, value, gain = x, 0, float(ask(x, True)[-1]) + penalty(x), np.inf
    for step in range(1, _MOST_STEPS + 1):
        new = prox(y - steps * ask(y, False)[:-1])
        if not length(new - y) > 1e-13 * first:  # a NaN ends it too, and the run then reports divergence
            return new
        age = 0 if float(((y - new) * (new - x) / steps).sum()) > 0 else age + 1
        x, y = new, new + age / (age + 3) * (new - x)
        if step % _PATIENCE == 0:
            before, value = value, float(ask(x, True)[-1]) + penalty(x)
            if abs(gain := before - value) <= 1e-15 * max(abs(value), 1e-1):
                return x
    warnings.warn(
        f"the centralised solve still moved by {abs(gain):.1e} in its last {_PATIENCE} steps, so suboptimality is "
        "inexact; raise l2 or set data.standardize=true",
        stacklevel=1,
    )
    return x
