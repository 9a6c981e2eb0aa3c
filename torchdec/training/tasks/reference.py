"""The optimum that suboptimality is measured against, found without pooling the data."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdec.network.internal import Members

_MOST_STEPS = 30_000
_PATIENCE = 100


class Problem(NamedTuple):
    """A smooth loss, and perhaps a penalty with its prox."""

    oracle: Callable[[Tensor, bool], Tensor]  # a collective: the gradient, then the value if asked
    start: Tensor
    steps: Tensor | float  # safe step sizes, one for all entries or one each
    prox: Callable[[Tensor], Tensor] | None  # at those steps
    penalty: Callable[[Tensor], float]
    unit: float  # of the loss, so that no threshold depends on the labels' own


def solve(problem: Problem, members: Members) -> Tensor:
    """The minimiser. Only rank 0 searches, so that rounding cannot make the ranks branch apart."""
    # The point, then a request: 0 to stop, 1 for the gradient, 2 for the value too.
    message = torch.cat([problem.start, problem.start.new_zeros(1)])

    def ask(x: Tensor, with_value: bool) -> Tensor:
        message[:-1], message[-1] = x, 1 + with_value
        return problem.oracle(members.broadcast(message)[:-1], with_value)

    if members.rank == 0:
        message[:-1], message[-1] = _accelerated(problem._replace(oracle=ask)), 0
        return members.broadcast(message)[:-1]
    while request := int(members.broadcast(message)[-1]):
        problem.oracle(message[:-1], request == 2)
    return message[:-1]


def _quasi_newton(problem: Problem) -> Tensor:
    """L-BFGS, which unlike a fixed step adapts to a loss that is far flatter than its bound."""
    from scipy.optimize import minimize

    start = problem.start
    scale = (torch.as_tensor(problem.steps).to(start) * problem.unit).sqrt()

    def scaled(u: np.ndarray) -> tuple[float, np.ndarray]:
        answer = problem.oracle(torch.tensor(u).to(start) * scale, True) / problem.unit
        return float(answer[-1]), (answer[:-1] * scale).cpu().numpy()

    options = {"maxcor": 20, "maxiter": 5000, "ftol": 1e-16, "gtol": 1e-14}
    first = (start / scale).cpu().numpy()
    found = minimize(scaled, first, jac=True, method="L-BFGS-B", options=options)
    return torch.from_numpy(found.x).to(start) * scale


def _accelerated(problem: Problem) -> Tensor:
    """FISTA, restarted whenever the momentum points uphill. Without a prox, L-BFGS goes first."""
    ask, start, steps, prox, penalty, unit = problem
    x = start if prox else _quasi_newton(problem)
    prox = prox or (lambda x: x)

    def length(move: Tensor) -> float:
        return float((move.square() / steps).sum().sqrt())

    first = length(prox(start - steps * ask(start, False)[:-1]) - start)
    y, age, value, gain = x, 0, float(ask(x, True)[-1]) + penalty(x), np.inf
    for step in range(1, _MOST_STEPS + 1):
        new = prox(y - steps * ask(y, False)[:-1])
        if not length(new - y) > 1e-13 * first:  # also on a NaN, which the run will report
            return new
        age = 0 if float(((y - new) * (new - x) / steps).sum()) > 0 else age + 1
        x, y = new, new + age / (age + 3) * (new - x)
        if step % _PATIENCE == 0:
            before, value = value, float(ask(x, True)[-1]) + penalty(x)
            if abs(gain := before - value) <= 1e-15 * max(abs(value), 0.1 * unit):
                return x
    warnings.warn(
        f"the centralised solve still moved by {abs(gain):.1e} in its last {_PATIENCE} steps, "
        "so suboptimality is inexact; raise l2 or set data.standardize=true",
        stacklevel=1,
    )
    return x
