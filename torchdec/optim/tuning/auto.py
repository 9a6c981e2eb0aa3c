"""Automatic parameters for a convex problem."""

from __future__ import annotations

from typing import Any, cast

from torchdec._utils.errors import InputError, integer, number
from torchdec._utils.limits import MAX_COUNT, MAX_RATE, MAX_ROUNDS, MIN_RATE, MIN_SHARE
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
    _check_numbers(fixed)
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


def _check_numbers(fixed: dict[str, Any]) -> None:
    """Beyond these bounds the arithmetic of a method's `choose` overflows."""
    for name, value in fixed.items():
        if name in ("lr", "alpha") or (name == "mu" and value != 0):
            number(name, value, least=MIN_RATE, most=MAX_RATE)
        elif name == "c" or (name == "p" and value != "auto"):
            number(name, value, least=MIN_SHARE, most=1)
        elif name in ("rounds", "batch_size"):
            integer(name, value, most=MAX_ROUNDS if name == "rounds" else MAX_COUNT)
