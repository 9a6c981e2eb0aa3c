"""Putting a method around a tool's optimizers."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from torch import nn
from torch.optim import Optimizer

from torchdec._utils.errors import InputError
from torchdec.network import Network
from torchdec.network.internal import refuse_peers
from torchdec.optim.internal import Decentralized, layers_of

#: A wrapper's class, or a partial of one. It is called as method(optimizer, network, model=model).
Wrap = Callable[..., Decentralized]


def check_method(method: object) -> None:
    kind = getattr(method, "func", method)
    is_other_class = isinstance(kind, type) and not getattr(kind, "takes_optimizer", False)
    if not callable(method) or is_other_class:
        raise InputError(
            "method must be a wrapper such as torchdec.LowRank, or "
            f"functools.partial(torchdec.LowRank, rank=8), got {method!r}"
        )


def network_of(topology: object, timeout: float) -> Network:
    refuse_peers("this tool holds collectives of its own, so it cannot outlive an agent; launch it by torchrun")
    return topology if isinstance(topology, Network) else Network(topology, timeout=timeout)


def method_in(optimizer: Optimizer) -> Decentralized | None:
    return next((layer for layer in layers_of(optimizer) if isinstance(layer, Decentralized)), None)


def wrapped(optimizer: Optimizer, method: Wrap, network: Network, model: nn.Module | None) -> Optimizer:
    """One that the user has wrapped already stays as it is."""
    return optimizer if method_in(optimizer) else method(optimizer, network, model=model)


def load_ddp_states(optimizers: Iterable[Optimizer], states: Iterable[dict[str, object]]) -> None:
    """A state that was saved without torchdec belongs to the optimizer inside the method."""
    for optimizer, state in zip(optimizers, states, strict=False):
        method = method_in(optimizer)
        owner = optimizer if "torchdec" in state or method is None else method.optimizer
        owner.load_state_dict(state)
