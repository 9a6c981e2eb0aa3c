"""Hooks under optimizers that are not torchdec's, through torch's process-wide step hooks.

Optimizers nest in many ways: wrappers, subclasses, a step inside a closure. A parameter gets its
prox once a step, from the outermost torchdec method that holds it, or else from the innermost
optimizer that steps.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator, Sequence
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook
from torch.utils.hooks import RemovableHandle

from torchdec._utils.torch_private import tree_leaves, uncompiled, version_of
from torchdec.prox._apply import apply_hooks, check_hooks, hooked
from torchdec.prox._span import Span, hook_of, hooks_of, is_stacked
from torchdec.prox._steps import has_known_step

_OWN_ATTRIBUTES = ("state", "param_groups", "defaults")


class _Steps(threading.local):
    """The steps that are under way in this thread."""

    def __init__(self) -> None:
        #: For each torchdec method, from the outermost in, its hooks.
        self.claimed: list[Sequence[Span]] = []
        #: For each other optimizer, the parameters that still lack their prox, with their versions.
        self.owed: WeakKeyDictionary[Optimizer, dict[Tensor, object]] = WeakKeyDictionary()


steps = _Steps()
_live: WeakSet[Span] = WeakSet()
_handles: list[RemovableHandle] = []


@contextlib.contextmanager
def claiming(hooks: Sequence[Span]) -> Iterator[None]:
    """In the block, no other optimizer applies these hooks."""
    steps.claimed.append(hooks)
    try:
        yield
    finally:
        steps.claimed.pop()


def watch(hook: Span) -> None:
    """Have all optimizers apply this hook."""
    _live.add(hook)
    if not _handles:
        _handles.append(register_optimizer_step_pre_hook(uncompiled(_before_step)))
        _handles.append(register_optimizer_step_post_hook(uncompiled(_after_step)))


def forget(hook: Span) -> None:
    """With the last hook, take torchdec out of the other optimizers' steps."""
    _live.discard(hook)
    while _handles and not _live:
        _handles.pop().remove()


def _before_step(optimizer: Optimizer, *_: object) -> None:
    """This is also where a torchdec wrapper's local optimizer is checked, before it moves a weight."""
    if hasattr(type(optimizer), "_applies_prox_hooks"):  # those list them in `steps.claimed`
        return
    groups, claimed = hooked(optimizer), {hook for hooks in steps.claimed for hook in hooks}
    owed = {p: version_of(p) for p in groups if hook_of(p) not in claimed}
    left_to_inner = _delegated(optimizer) & owed.keys() if owed else set()
    check_hooks(optimizer, {p: group for p, group in groups.items() if p not in left_to_inner})
    steps.owed[optimizer] = owed


def _after_step(optimizer: Optimizer, *_: object) -> None:
    owed = steps.owed.pop(optimizer, {})
    groups = hooked(optimizer) if owed or steps.owed else {}
    for others in steps.owed.values():
        for param in groups:
            others.pop(param, None)
    if not owed or getattr(optimizer, "found_inf", False):
        return
    # A wrapper that accumulates has left out its inner optimizer's step.
    waiting = {p for p in _delegated(optimizer) if p in owed and version_of(p) == owed[p]}
    groups = {p: group for p, group in groups.items() if p in owed and p not in waiting}
    used = hooks_of(param for param in groups if param.grad is not None)
    with torch.no_grad():
        apply_hooks(optimizer, used, groups, lambda param: param if is_stacked(param) else param[None])


def _delegated(optimizer: Optimizer) -> set[Tensor]:
    """The hooked parameters of the optimizers that a wrapper holds, by themselves or in a container."""
    if has_known_step(type(optimizer)):
        return set()
    held = tree_leaves([value for name, value in vars(optimizer).items() if name not in _OWN_ATTRIBUTES])
    return {param for inner in held if isinstance(inner, Optimizer) for param in hooked(inner)}
