"""The base of the methods that have an update rule of their own."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import TypedDict

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from torchdec._utils.errors import InputError, number
from torchdec._utils.torch_private import has_versions, version_of
from torchdec.network import Network
from torchdec.optim.core.base import Decentralized
from torchdec.optim.core.mixer import Mixing
from torchdec.optim.core.plain import Groups
from torchdec.prox.internal import Span


class Options(TypedDict, total=False):
    """What a subclass passes on to `Method`."""

    rounds: int
    acceleration: str | None
    broadcast: bool
    force: bool


class Method(Decentralized):
    """Subclass this to add a method: declare `supports` and `vectors`, and write `update`.

    `vectors` maps names to kinds, which say how a vector begins and what a change of members does:

        "zeros"    begins at 0, and is reset to 0
        "start"    begins at the starting point, and is reset to the current point
        "kept"     begins at 0; each agent keeps its own, and one that joins has 0
        "shared"   begins at 0; equal on all agents, and handed to whoever joins
        "anchor"   as "shared", but begins at the starting point; an agent whose copy differs starts from it
        "scratch"  holds nothing between steps

    Each is a tensor [local agents, size] in `self.vector`. All but scratch go into `state_dict()`,
    as do the numbers in the dict `self.scalars`. Vectors listed in `message` lie side by side in
    `self.vector.message`, so one `mix` of that sends them together.

    Args:
        params: The parameters or parameter groups, which share one learning rate.
        network: The agents and their graph.
        lr: The step size.
        rounds: Exchanges in each `mix`.
        acceleration: None, "fastmix" or "chebyshev".
        broadcast: Start from agent 0's parameters.
        force: Run in a setting that the method does not support.

    Numbers that a subclass stores as attributes before it calls this constructor are checked to be
    the same on all agents.

    Example:
        >>> class Diffusion(Method):
        ...     supports = torchdec.optim.Supports(prox=True, exact=False)
        ...     def update(self, x, g):
        ...         self.prox(self.mix(x.sub_(g, alpha=self.lr)), self.lr)
    """

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        *,
        lr: float,
        rounds: int = 1,
        acceleration: str | None = None,
        broadcast: bool = True,
        force: bool = False,
    ) -> None:
        if isinstance(params, Optimizer):
            raise InputError(f"{type(self).__name__} has its own update rule: pass parameters, not an optimizer")
        settings = {name: value for name, value in vars(self).items() if isinstance(value, int | float | str)}
        self.vectors = {**self.vectors, "gradient": "scratch"}
        self._versions: list[object] | None = None
        groups = Groups(params, {"lr": number("lr", lr, above=0)})
        mixing = Mixing(rounds, acceleration)
        vars(mixing).update({name: settings[name] for name in vars(mixing) if name in settings})
        super().__init__(groups, network, settings, mixing, broadcast, force=force)
        self.lr  # noqa: B018  (refuses groups with different rates now)

    def update(self, x: Tensor, g: Tensor) -> None:
        """Given the gradient g at x, move x in place to where the next gradient is wanted.

        Both are [local agents, size], and g may be overwritten.
        """
        raise NotImplementedError

    def output(self, x: Tensor) -> Tensor:
        """The method's answer, which `solution()` shows. By default it is x."""
        return x

    @property
    def lr(self) -> float:
        """The step size now, as a scheduler may have set it."""
        rates = {float(group["lr"]) for group in self.param_groups}
        if len(rates) > 1:
            raise InputError(f"{type(self).__name__} takes one step size for all groups, got {sorted(rates)}")
        return rates.pop()

    def mix(self, x: Tensor) -> Tensor:
        """x ← P x in place, for a vector, or for `self.vector.message` if there is one."""
        return self._mixer.mix(x)

    def difference(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        """(P − I) x, in `out` or a new tensor. Add this up where a sum must not drift."""
        if out is x:
            raise InputError("difference cannot write over its input; give another `out`, or none")
        return self._mixer.difference(x, torch.empty_like(x) if out is None else out)

    def weights(self) -> Tensor:
        """The push-sum weights v, [local agents, 1]. They start at 1. Do not change them."""
        return self._mixer.weights()

    def mix_weights(self) -> Tensor:
        """v ← P v, with this step's links; returns the new `weights`. Nothing is sent for it."""
        return self._mixer.mix_weights()

    def prox(self, x: Tensor, step: float) -> Tensor:
        """Apply the parameters' hooks in place to x or one of the vectors."""
        for hook, parts in self._hooked(x):
            hook.apply(parts, [step] * len(parts))
        return x

    def take_choices(self, chosen: Mapping[str, object]) -> None:
        vars(self).update({name: value for name, value in chosen.items() if name in vars(self)})
        super().take_choices(chosen)

    @contextlib.contextmanager
    def solution(self, average: bool = False, model: torch.nn.Module | None = None) -> Iterator[None]:
        self._notice_edits()
        try:
            with super().solution(average, model):
                self._versions = None
                yield
        finally:
            self._remember_versions()

    def _hooked(self, x: Tensor) -> Iterator[tuple[Span, list[Tensor]]]:
        if not self._hooks:
            return
        flat = self._flat
        long_lived = x is flat.x or any(x is vector for vector in vars(self._method_state.vectors).values())
        views = flat.views(x) if long_lived else flat.split(x)
        for hook in self._hooks:
            parts = [flat.with_axis(views[flat.index[p]]) for p in hook.params if p in flat.index]
            if parts:
                hook.check_whole(len(parts))
                yield hook, parts

    def _output(self, x: Tensor) -> Tensor:
        return self.output(x)

    def _gradient(self) -> Tensor:
        out = self._method_state.vectors.gradient
        return out.zero_() if self._skips_local_step else self._flat.gradients(out)

    def _iterate(self) -> None:
        self._notice_edits()
        x = self._flat.gather()
        if not self.steps:
            self._method_state.begin_at(x)  # the model may have been loaded since the optimizer was built
        version = version_of(x)
        self.update(x, self._gradient())
        if version_of(x) == version:
            raise InputError(f"{type(self).__name__}.update must change x in place; end it with x.copy_(new_x)")

    def _after_step(self, communicated: bool) -> None:
        self._remember_versions()

    def _start_again(self) -> None:
        super()._start_again()
        self._versions = None

    def _load_extra_state(self, state: dict[str, Tensor]) -> None:
        self._versions = None

    def _remember_versions(self) -> None:
        self._versions = [version_of(p) for p in self._flat.params] if has_versions() else None

    def _notice_edits(self) -> None:
        if not (self._method_state.steps and self._versions):
            return
        seen = zip(self._flat.params, self._versions, strict=False)
        if any(version_of(p) != version for p, version in seen):
            self._warn_once(
                f"the parameters were changed between steps, but {type(self).__name__} carries on "
                "from iterates of its own; load its state_dict as well, or build a new optimizer"
            )
