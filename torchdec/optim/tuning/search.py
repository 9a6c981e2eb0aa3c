"""Choosing a step size and a mixing polynomial from the curvature and the graph's spectrum.

On a quadratic, a method splits into one small linear recursion, a mode, for each eigenvalue λ of
the mixing polynomial and each curvature h. The mode at λ = 1 is the centralised method. The others
must die out, and the slower kind sets the rate. `search` takes the setting that costs least for it.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator

import numpy as np

from torchdec.network.internal import Polynomial, polynomial
from torchdec.optim.core.choices import Arguments, Curvature, may_accelerate
from torchdec.topology import Topology

Array = np.ndarray
Recursion = Callable[..., tuple[Array, ...]]

ROUND_COST = 0.25  # of a round, in gradient evaluations
# The least p² σ for FlexATC. Until its correction is learnt, in 1 / (p² σ) steps, agents drift to
# their own optima. Matching a tiny η μ would keep them there for most of a run.
LEAST_CORRECTION = 1e-3
_MOST_ROUNDS = 5000
# The slowest mode pairs the worst eigenvalue with the worst curvature, and carries little of the
# error. On a9a the objective keeps the centralised pace when that mode is four times slower.
_SLOWER_MODES = 4
_STEP_RATIO = 2**-0.25


def imbalance(topology: Topology) -> float:
    """1 / the least push-sum weight, by which a step on x is longer on x / v."""
    if topology.doubly_stochastic:
        return 1.0
    v, least = np.ones(topology.agents), 1.0
    for step in range(200):
        v = topology.matrix(step) @ v
        least = min(least, float(v.min()))
    return 1 / max(least, 1e-12)


def nonconvex_step(curvature: Curvature, topology: Topology) -> float:
    """The longest step for Nesterov's method with one round a step, where local losses are not convex.

    Modes give every agent the same curvature. Where curvatures differ, a move of the mean pulls the
    agents apart, and their gradients push the mean on. That takes η² · variance / (1 − λ)³ from the
    mean's damping 2 √(μη), and this step keeps half of the damping. The variance is the largest that
    curvatures with the mean μ can have. It is spread evenly over the eigenvalues, as it is not known
    where in the graph the odd agents are.
    """
    below = curvature.planned_mu - curvature.mu_local
    above = min(curvature.L_local - curvature.planned_mu, (topology.agents - 1) * below)
    if curvature.mu_local >= 0 or above <= 0:
        return math.inf
    feedback = above * below * float(np.mean(np.abs(1 - topology.spectrum.eigenvalues) ** -3.0))
    return (curvature.planned_mu / feedback**2) ** (1 / 3)


def polynomials(topology: Topology, given: Arguments, positive: bool = False) -> Iterator[tuple[Arguments, Polynomial]]:
    """The mixing settings to consider, from the fewest rounds up."""
    bits, has_spectrum = given.get("bits"), topology.fixed and topology.symmetric
    rounds = given.get("rounds", 1)
    while rounds <= _MOST_ROUNDS or "rounds" in given:
        default = "chebyshev" if rounds > 1 and may_accelerate(topology, given) else None
        acceleration = given.get("acceleration", default)
        steps = polynomial(topology, rounds, acceleration, positive=positive, bits=bits)
        yield {"rounds": rounds, "acceleration": acceleration}, steps
        if "rounds" in given or not has_spectrum:
            return
        rounds = max(rounds + 1, int(rounds * 1.15))


def search(
    curvature: Curvature,
    topology: Topology,
    given: Arguments,
    recursion: Recursion,
    *,
    rate: Callable[[float, float], float] = lambda lr, mu: lr * mu,
    top: float | None = None,
    mixes: int = 1,
    positive: bool = False,
) -> Arguments:
    """The `lr`, `rounds` and `acceleration` with the least work for a given reduction of the error.

    Args:
        recursion: Maps (lr, λ, h, *state) to the next state.
        rate: Maps (lr, μ) to the share of the error that a centralised step removes.
        top: The largest step to consider; by default 1 / the largest local L.
        mixes: How often a step applies the polynomial.
        positive: Whether the method shifts W to W ⪰ 0.
    """
    # Modes ignore that curvatures differ between agents, and that links vary around their mean.
    margin = (1.0 if curvature.L_local < 1.1 * curvature.L else 1.25) * (1 if topology.fixed else 2)
    stretch = imbalance(topology) * (1 if topology.fixed else 2)
    top = (top or 1 / curvature.L_local) / stretch
    highest = curvature.L_local * imbalance(topology) * margin
    lowest = min(curvature.mu_local, curvature.planned_mu) if curvature.mu_local else curvature.planned_mu
    h = np.append(lowest, highest * np.array([0.01, 0.1, 0.25, 0.5, 0.75, 1.0]))
    steps = [given["lr"]] if "lr" in given else (top * _STEP_RATIO ** np.arange(120)).tolist()
    best: tuple[float, Arguments] = math.inf, {}
    for mixing, mix in polynomials(topology, given, positive):
        work = 1 + ROUND_COST * mixes * mixing["rounds"]
        if work / min(1.0, rate(steps[0], curvature.planned_mu)) >= best[0]:
            break
        lam = _sample(mix.at(topology.spectrum.eigenvalues))
        for lr in steps:
            central = min(1.0, rate(lr, curvature.planned_mu))
            if work / central >= best[0]:
                break
            slowest = min(central, _SLOWER_MODES * (1 - _radius(recursion, lr, lam, h)))
            if slowest > 0 and work / slowest < best[0]:
                best = work / slowest, {"lr": lr, **mixing}
        if not best[1] and np.abs(lam).max() < 1e-9:
            break  # exact averaging is unstable too, so the given step is too long
    return best[1] or {"lr": steps[-1] if "lr" in given else top * topology.spectrum.gap**2, **mixing}


def _sample(values: np.ndarray) -> np.ndarray:
    """Few enough eigenvalues to test, with those at the edge of the spectrum among them."""
    if len(values) <= 16:
        return values
    if np.abs(values.imag).max() < 1e-12:
        return values.real.min() + np.ptp(values.real) * (1 + np.cos(np.linspace(0, np.pi, 16))) / 2
    directions = np.exp(-1j * np.linspace(0, np.pi, 12))
    edge = (values[:, None] * directions).real.argmax(axis=0)
    slowest, largest = np.abs(values - 1).argsort()[:8], np.abs(values).argsort()[-8:]
    return values[np.unique(np.concatenate([edge, slowest, largest]))]


def _radius(recursion: Recursion, lr: float, lam: np.ndarray, h: np.ndarray) -> float:
    """The largest spectral radius of the modes."""
    size = len(inspect.signature(recursion).parameters) - 3
    basis = np.broadcast_to(np.eye(size)[:, None, None, :], (size, len(lam), len(h), size))
    matrices = np.stack(recursion(lr, lam[:, None, None], h[None, :, None], *basis), axis=-2)
    return float(np.abs(np.linalg.eigvals(matrices)).max())
