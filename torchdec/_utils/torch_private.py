"""What torchdec needs of torch beyond its public interface, mostly with a way on should torch drop it."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import Any, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim import Optimizer

F = TypeVar("F", bound=Callable[..., object])

#: The hooks of an optimizer that a wrapper shares with it. Without them it has its own.
HOOK_TABLES = tuple(
    f"_optimizer_{name}_hooks"
    for name in ("state_dict_pre", "state_dict_post", "load_state_dict_pre", "load_state_dict_post")
)

#: Without it all works as before, unless a profile ends while a message is under way.
record_for_profiler: Callable[[bool], None] = getattr(torch.autograd, "_enable_record_function", lambda on: None)


def uncompiled(function: F) -> F:
    """Keep `torch.compile` out. The public decorator imports the compiler, which takes a second."""
    disabled = getattr(torch, "_disable_dynamo", torch.compiler.disable)(function)

    @functools.wraps(function)
    def call(*arguments: object, **options: object) -> object:
        return (disabled if "torch._dynamo" in sys.modules else function)(*arguments, **options)

    return cast(F, call)


def lazily_uncompiled(method: F) -> F:
    """For a method of torch's that imports the compiler only to keep it out."""
    return uncompiled(getattr(method, "__wrapped__", method))


def has_step_hooks(optimizer: Optimizer) -> bool:
    """Without torch's tables of them, every optimizer seems to."""
    before = getattr(optimizer, "_optimizer_step_pre_hooks", True)
    return bool(before or getattr(optimizer, "_optimizer_step_post_hooks", True))


def version_of(tensor: Tensor) -> object:
    """What changes whenever the tensor is written to; without torch's counter, at every call."""
    return getattr(tensor, "_version", object())


def has_versions() -> bool:
    return hasattr(Tensor, "_version")


def _plain_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    if isinstance(tree, Mapping):
        return {key: _plain_map(function, tree[key], *(other[key] for other in others)) for key in tree}
    if isinstance(tree, list | tuple):
        parts = [_plain_map(function, *each) for each in zip(tree, *others, strict=True)]
        return type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)
    return function(tree, *others)


#: Without torch's, containers that libraries have registered count as plain dicts or as leaves.
tree_map: Callable[..., Any] = getattr(getattr(torch.utils, "_pytree", None), "tree_map", _plain_map)


def tree_leaves(tree: object) -> list[Any]:
    leaves: list[Any] = []
    tree_map(leaves.append, tree)
    return leaves


def map_tensors(function: Callable[[Tensor], object], tree: object) -> Any:
    return tree_map(lambda leaf: function(leaf) if isinstance(leaf, Tensor) else leaf, tree)


def gloo_options(host: str, timeout: timedelta) -> Any:
    """What makes gloo listen on this address; else the timeout, and GLOO_SOCKET_IFNAME rules."""
    gloo: Any = dist.ProcessGroupGloo
    kind = getattr(gloo, "_Options", None)
    if kind is None or not all(hasattr(kind, name) for name in ("_devices", "_timeout", "_threads")):
        return timeout
    options = kind()
    devices = [gloo.create_device(hostname=host, lazy_init=False)]
    for name, value in (("_devices", devices), ("_timeout", timeout), ("_threads", 1)):
        setattr(options, name, value)
    return options


def sparse_entries(tensor: Tensor) -> Tensor:
    """A view of a sparse tensor's stored entries. The public `values` wants it coalesced first."""
    return getattr(tensor, "_values", tensor.values)()


# On a GPU each of these is one launch for a whole list of tensors, if they have one dtype.


def add_each(tensors: Sequence[Tensor], others: Sequence[Tensor]) -> None:
    torch._foreach_add_(list(tensors), list(others))


def copy_each(tensors: Sequence[Tensor], others: Sequence[Tensor]) -> None:
    torch._foreach_copy_(list(tensors), list(others))


def multiply_each(tensors: Sequence[Tensor], factor: Tensor) -> None:
    torch._foreach_mul_(list(tensors), factor)


def largest_of_each(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
    """Its largest magnitude, or NaN."""
    return torch._foreach_norm(list(tensors), math.inf)  # noqa: SLF001
