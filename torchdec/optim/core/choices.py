"""What a method's arguments are chosen from, so that they can be chosen again for other members."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypedDict, cast

from torchdec._utils.errors import number
from torchdec.topology import Topology


class Arguments(TypedDict, total=False):
    """Those of the built-in methods' constructors that are given to `choose`, or chosen by it."""

    lr: float
    mu: float
    rounds: int
    acceleration: str | None
    bits: int | None
    batch_size: int
    c: float
    w1: float
    alpha: float
    beta: float | None
    p: float | Literal["auto"]
    variant: str
    A: Sequence[float] | None
    B: Sequence[float] | None
    rank: int


@dataclass(frozen=True)
class Curvature:
    """Bounds on the second derivatives of a convex problem, which `torchdec.auto` works from.

    Attributes:
        L: The smoothness of the mean loss.
        mu: Its strong convexity, 0 if there is none or it is not known.
        L_local: The largest smoothness of one agent's loss; by default L.
        mu_local: The least curvature of one agent's loss, which may be negative; by default mu.
        L_row: The largest smoothness of one row's loss, for mini-batches; by default L_local.
    """

    L: float
    mu: float = 0.0
    L_local: float = math.nan
    mu_local: float = math.nan
    L_row: float = math.nan

    def __post_init__(self) -> None:
        number("mu", self.mu, least=0, most=number("L", self.L, above=0))
        for name, default in (("L_local", "L"), ("mu_local", "mu"), ("L_row", "L_local")):
            value = getattr(self, name)
            value = value if value == value else getattr(self, default)
            above = None if name == "mu_local" else 0
            object.__setattr__(self, name, number(name, value, above=above))

    @property
    def planned_mu(self) -> float:
        """Internal: the μ to plan for. Near its optimum, a problem without one still has some."""
        return self.mu or 1e-4 * self.L

    def with_batches(self, size: int) -> Curvature:
        """Internal: the smoothness that a mini-batch has in expectation."""
        noise = self.L_row / size
        return dataclasses.replace(self, L=self.L + noise, L_local=self.L_local + noise)


def may_accelerate(topology: Topology, given: Arguments) -> bool:
    """Not with quantized messages, whose error it amplifies until that grows from step to step."""
    return topology.fixed and topology.symmetric and given.get("bits") is None


@dataclass
class Choices:
    """What `auto` has chosen for a method.

    Attributes:
        rule: The method's `choose`.
        fixed, chosen: The arguments that the user set, and the others.
        rate: The step size that was chosen last, unless the user set it.
    """

    rule: Callable[[Curvature, Topology, Arguments], Arguments]
    curvature: Curvature
    fixed: dict[str, object]
    chosen: dict[str, object]
    rate: float | None = None

    def as_used_with(self, settings: Mapping[str, object]) -> Choices:
        """Whatever the method was given in place of a choice is the user's own."""
        chosen = {name: value for name, value in self.chosen.items() if settings.get(name, value) == value}
        own = {name: settings[name] for name in self.chosen if name not in chosen}
        rate = cast(Arguments, chosen).get("lr")
        return Choices(self.rule, self.curvature, self.fixed | own, chosen, rate)

    def among(self, topology: Topology, agents: int) -> Arguments:
        """The choices for some of so many agents, from bounds that hold whichever those are."""
        known = curvature = self.curvature
        if topology.agents < agents:
            share = (agents - topology.agents) / topology.agents
            highest = min(known.L_local, known.L + share * (known.L - known.mu_local))
            lowest = min(known.mu, known.mu_local) if known.mu_local > 0 else known.mu
            curvature = dataclasses.replace(known, L=max(highest, known.L), mu=lowest)
        found = self.rule(curvature, topology, cast(Arguments, self.fixed))
        return cast(Arguments, {name: found.get(name, value) for name, value in self.chosen.items()})
