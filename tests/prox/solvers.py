"""Proxes and optima by other means than torchdec's: bisection, reweighting and SciPy."""

import numpy as np
from scipy.optimize import minimize

from torchdec import prox


def bisect(is_too_small):
    """The least float64 s ≥ 0 that is not too small, by halving the range of bit patterns."""
    low, high = 0, int(np.float64(1e200).view(np.int64))
    with np.errstate(over="ignore"):
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if is_too_small(np.int64(middle).view(np.float64)) else (low, middle)
    return np.int64(low).view(np.float64)


def groups_of(operator, shape):
    """The flat indices of each group."""
    places = np.moveaxis(np.arange(np.prod(shape)).reshape(shape), operator.dim, 0)
    return places.reshape(len(places) // operator.size, -1)


def weighted_prox(operator, x, steps):
    """argmin r(u) + Σ (u − x)² / (2 · steps), from the conditions of optimality."""
    if isinstance(operator, prox.GroupLasso):
        result = np.empty(x.size)
        for group in groups_of(operator, x.shape):
            own, pull = x.ravel()[group], operator.weight * steps.ravel()[group]
            factor = bisect(lambda f: np.linalg.norm(f * own / (1 + f * pull)) < 1)  # noqa: B023  (1 / the norm)
            result[group] = own / (1 + factor * pull)
        return result.reshape(x.shape)
    sign = 1 if np.maximum(x, 0).sum() >= operator.radius else -1
    point, size = {
        prox.L2Ball: (lambda s: x / (1 + s * steps), np.linalg.norm),
        prox.L1Ball: (lambda s: np.sign(x) * np.maximum(np.abs(x) - s * steps, 0), lambda u: np.abs(u).sum()),
        prox.Simplex: (lambda s: np.maximum(x - sign * s * steps, 0), np.sum),
    }[type(operator)]
    direction = sign if isinstance(operator, prox.Simplex) else 1
    return point(bisect(lambda s: direction * (size(point(s)) - operator.radius) > 0))


def optimum(operator, hessian, linear, shape):
    """argmin uᵀ H u / 2 − linearᵀ u + r(u). Each kind is written as a smooth problem for SciPy."""
    size, identity = len(linear), np.eye(len(linear))
    lift, bounds, constraints = identity, None, ()
    l1 = getattr(operator, "l1", operator.weight if isinstance(operator, prox.L1) else 0)
    l2 = getattr(operator, "l2", operator.weight if isinstance(operator, prox.SquaredL2) else 0)
    if isinstance(operator, prox.GroupLasso):
        return _reweighted(operator, hessian, linear, shape)
    if l1 or isinstance(operator, prox.L1Ball):  # u = the positive part − the negative part
        lift, bounds = np.hstack([identity, -identity]), [(0, None)] * 2 * size
    if isinstance(operator, prox.Box):
        bounds = [(operator.lower, operator.upper)] * size
    if isinstance(operator, prox.Simplex):
        bounds, constraints = [(0, None)] * size, {"type": "eq", "fun": lambda z: z.sum() - operator.radius}
    if isinstance(operator, prox.L1Ball):
        constraints = {"type": "ineq", "fun": lambda z: operator.radius - z.sum()}
    if isinstance(operator, prox.L2Ball):
        constraints = {"type": "ineq", "fun": lambda z: operator.radius**2 - z @ z}
    curvature, slope = lift.T @ (hessian + l2 * identity) @ lift, l1 - lift.T @ linear
    found = minimize(
        lambda z: (z @ curvature @ z / 2 + slope @ z, curvature @ z + slope),
        np.zeros(len(slope)),
        method="SLSQP",
        jac=True,
        bounds=bounds,
        constraints=constraints,
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    return lift @ found.x


def _reweighted(operator, hessian, linear, shape):
    """Iteratively reweighted least squares, as ‖u‖ is the least of (‖u‖² / s + s) / 2."""
    u, groups, weights = np.ones(len(linear)), groups_of(operator, shape), np.empty(len(linear))
    for _ in range(1000):
        weights[groups] = operator.weight / np.linalg.norm(u[groups], axis=1, keepdims=True).clip(1e-14)
        u = np.linalg.solve(hessian + np.diag(weights), linear)
    return u
