"""Automatic parameters for a convex problem."""

from __future__ import annotations

from typing import Any, cast

from torchdec._utils.errors import InputError, integer, number
from torchdec.network import Network
from torchdec.network.internal import check_bits
from torchdec.optim.core.base import Decentralized, method_class
from torchdec.optim.core.choices import Arguments, Choices, Curvature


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
    method = method_class(method, "auto takes a method's class, such as torchdec.Mudag")
    if not isinstance(curvature, Curvature):
        raise InputError(f"auto takes a torchdec.Curvature, got {curvature!r}")
    for name in ("lr", "mu", "c", "p", "alpha"):
        if name in fixed and (name, fixed[name]) != ("p", "auto"):
            number(name, fixed[name], least=0, above=None if name == "mu" else 0)
    for name in {"rounds", "batch_size"} & set(fixed):
        integer(name, fixed[name])
    check_bits(fixed.get("bits"))
    if method.supports.needs_mu and not fixed.get("mu", curvature.mu):
        raise InputError(f"{method.__name__} needs a strongly convex objective, but mu is 0")
    if "batch_size" in fixed:
        curvature = method.curvature_of_batches(curvature, fixed["batch_size"])
    # Hosts may round differently, so one decides.
    found = method.choose(curvature, network.topology, cast(Arguments, fixed))
    chosen = network.agree("auto", lambda members: members.gather(found)[0])
    kept = {name: value for name, value in fixed.items() if name != "batch_size" and value != "auto"}
    free = {name: value for name, value in chosen.items() if name not in kept}
    network.choices[method] = Choices(method.choose, curvature, fixed, free)
    return {**chosen, **kept}
