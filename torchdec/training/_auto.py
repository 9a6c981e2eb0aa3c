"""Automatic parameters: the curvature of a problem, estimated without pooling data, and what follows from it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchdec._errors import InputError, integer, number
from torchdec._random import generator
from torchdec.network import Network
from torchdec.network._group import Group
from torchdec.optim._base import Decentralized
from torchdec.optim._pmgt import VarianceReduced
from torchdec.optim._tuning import Curvature

_LANCZOS_STEPS = 24


def auto(method: type[Decentralized], network: Network, curvature: Curvature, **fixed: Any) -> dict[str, Any]:
    """Choose a method's step size, mixing and constants for a convex problem.

    Args:
        method: The class, such as `torchdec.Mudag`.
        network: The network that it will run on. All processes call this together.
        curvature: A `Curvature`, from `estimate_curvature` or from what you know.
        fixed: Arguments of the method that you set yourself, and `batch_size` if gradients come from
            mini-batches. `p="auto"` has FlexATC's p chosen too.

    Returns:
        Keyword arguments for the method. For a wrapper, `lr` is for the `torch.optim.SGD` inside it.

    Example:
        >>> network = torchdec.Network("ring", agents=8)
        >>> sorted(auto(torchdec.Mudag, network, Curvature(L=2.0, mu=0.01)))
        ['acceleration', 'lr', 'mu', 'rounds']
    """
    if not (isinstance(method, type) and issubclass(method, Decentralized)):
        raise InputError(f"auto takes a method's class, such as torchdec.Mudag, got {method!r}")
    if not isinstance(curvature, Curvature):
        raise InputError(f"auto takes a torchdec.Curvature, got {curvature!r}")
    for name in ("lr", "mu", "c", "p", "alpha"):
        if name in fixed and (name, fixed[name]) != ("p", "auto"):
            number(name, fixed[name], least=0, above=None if name == "mu" else 0)
    for name in {"rounds", "batch_size"} & set(fixed):
        integer(name, fixed[name])
    if method.supports.needs_mu and not fixed.get("mu", curvature.mu):
        raise InputError(f"{method.__name__} needs a strongly convex objective, but mu is 0")
    if "batch_size" in fixed and not issubclass(method, VarianceReduced):
        curvature = curvature._with_batches(fixed["batch_size"])
    chosen = method.choose(curvature, network.topology, fixed)
    kept = {name: value for name, value in fixed.items() if name != "batch_size" and value != "auto"}
    return network._group.gather(chosen)[0] | kept  # hosts may round differently, so one decides


def estimate_curvature(
    loss: Callable[[], Tensor], params: Iterable[Tensor], network: Network, *, mu: float = 0.0
) -> Curvature:
    """The `Curvature` of a model's loss at the parameters' current values, from Hessian-vector products.

    That bounds the curvature everywhere for least squares, and for logistic regression at zero weights.
    Agents exchange vectors of the model's size and no data. All processes call this together.

    Args:
        loss: Returns this agent's loss over all its rows, or the sum of the local agents' losses.
        params: The parameters.
        network: The agents.
        mu: The strong convexity that you know of, such as the weight of an l2 penalty.
    """
    trained, agents = [p for p in params if p.requires_grad], len(network.local_agents)
    for p in trained:
        network._check_axis(p, "each parameter")

    def flat(tensors: Iterable[Tensor]) -> Tensor:
        return torch.cat([tensor.reshape(agents, -1) for tensor in tensors], 1)

    with torch.enable_grad():
        gradient = flat(torch.autograd.grad(loss().sum(), trained, create_graph=True, materialize_grads=True))

    def hessian(v: Tensor) -> Tensor:
        return flat(torch.autograd.grad(gradient, trained, v, retain_graph=True, materialize_grads=True))

    like, group = gradient.detach(), network._group
    whole, local = smoothness(hessian, like, group)
    # The trace of the Hessian is the mean row's smoothness in a linear model.
    signs = torch.from_numpy(generator(0, "trace").choice([-1.0, 1.0], (16, 1, like.shape[1]))).to(like)
    trace = torch.stack([(hessian(z.expand_as(like)) * z).sum(1) for z in signs]).mean(0)
    return Curvature(whole, min(mu, whole), local, mu, max(local, rounded_up(group.max(trace.max()))))


def smoothness(hessian: Callable[[Tensor], Tensor], like: Tensor, group: Group) -> tuple[float, float]:
    """The largest eigenvalue of the agents' mean Hessian, and of any one agent's."""
    whole = largest_eigenvalues(lambda v: mean_of(hessian(v.expand_as(like)), group), like[:1])
    return rounded_up(whole), rounded_up(group.max(largest_eigenvalues(hessian, like).max()))


def mean_of(rows: Tensor, group: Group) -> Tensor:
    return group.sum(rows.sum(0, keepdim=True)) / group.agents


def largest_eigenvalues(product: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """The top eigenvalue of each row's symmetric matrix, by Lanczos' method."""
    start = torch.from_numpy(generator(0, "lanczos").standard_normal(like.shape[1])).to(like)
    v, before, beta = (
        (start / start.norm()).expand_as(like).contiguous(),
        torch.zeros_like(like),
        like.new_zeros(len(like), 1),
    )
    alphas, betas = [], []
    for _ in range(min(_LANCZOS_STEPS, like.shape[1])):
        w = product(v) - beta * before
        alphas.append((w * v).sum(1, keepdim=True))
        w -= alphas[-1] * v
        betas.append(beta := w.norm(dim=1, keepdim=True))
        v, before = w / beta.clamp_min(torch.finfo(like.dtype).tiny), v
    tridiagonal = torch.diag_embed(torch.cat(alphas, 1)) + torch.diag_embed(torch.cat(betas, 1)[:, :-1], -1)
    if not tridiagonal.isfinite().all():
        raise InputError("the curvature overflows: the features are too large, so standardize them")
    return torch.linalg.eigvalsh(tridiagonal.double())[:, -1]


def rounded_up(value: Tensor | float) -> float:
    """To five digits, so that what is chosen does not depend on the order of sums."""
    value = float(value)
    if value <= 0:
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(value)) - 4)
    return float(f"{math.ceil(value / unit - 1e-4) * unit:.5g}")
