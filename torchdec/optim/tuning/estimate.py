"""The curvature of a problem, estimated without pooling data."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchdec._utils.errors import InputError
from torchdec._utils.random import generator
from torchdec.network import Network
from torchdec.network.internal import Members
from torchdec.optim.core.choices import Curvature

_LANCZOS_STEPS = 24


def estimate_curvature(
    loss: Callable[[], Tensor], params: Iterable[Tensor], network: Network, *, mu: float = 0.0
) -> Curvature:
    """The `Curvature` of a model's loss at the parameters' current values, from Hessian-vector products.

    That bounds the curvature everywhere for least squares, and for logistic regression at zero weights.
    Agents exchange vectors of the model's size and no data. All processes call this together,
    after they have built any `Sampler`, by which the agents are weighed.

    Args:
        loss: Returns this agent's loss over all its rows, or the sum of the local agents' losses.
        params: The parameters.
        network: The agents.
        mu: The strong convexity that you know of, such as the weight of an l2 penalty.
    """
    trained, agents = [p for p in params if p.requires_grad], len(network.local_agents)
    for p in trained:
        network.check_axis(p, "each parameter")

    def flat(tensors: Iterable[Tensor]) -> Tensor:
        return torch.cat([tensor.reshape(agents, -1) for tensor in tensors], 1)

    with torch.enable_grad():
        gradient = flat(torch.autograd.grad(loss().sum(), trained, create_graph=True, materialize_grads=True))

    def hessian(v: Tensor) -> Tensor:
        return flat(torch.autograd.grad(gradient, trained, v, retain_graph=True, materialize_grads=True))

    def estimate(members: Members) -> list[float]:
        like = gradient.detach()
        whole, local = smoothness(hessian, like, members)
        if weights := network.weighting.weights(network.weighting.likeliest()):
            column = torch.tensor(weights, dtype=torch.float64)[:, None].to(like)
            whole, weighted = smoothness(lambda v: hessian(v) * column, like, members)
            local = max(local, weighted)  # LocalSteps takes its local steps without the weight
        # The trace of the Hessian is the mean row's smoothness in a linear model.
        signs = torch.from_numpy(generator(0, "trace").choice([-1.0, 1.0], (16, 1, like.shape[1]))).to(like)
        trace = torch.stack([(hessian(z.expand_as(like)) * z).sum(1) for z in signs]).mean(0)
        return [whole, local, rounded_up(members.max(trace.max()))]

    whole, local, row = network.agree("estimate_curvature", estimate)
    return Curvature(whole, min(mu, whole), local, mu, max(local, row))


def smoothness(hessian: Callable[[Tensor], Tensor], like: Tensor, members: Members) -> tuple[float, float]:
    """The largest eigenvalue of the agents' mean Hessian, and of any one agent's."""
    whole = largest_eigenvalues(lambda v: mean_of(hessian(v.expand_as(like)), members), like[:1])
    return rounded_up(whole), rounded_up(members.max(largest_eigenvalues(hessian, like).max()))


def mean_of(rows: Tensor, members: Members) -> Tensor:
    return members.sum(rows.sum(0, keepdim=True)) / members.agents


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
