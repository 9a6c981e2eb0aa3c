"""What a method can be used with."""

from __future__ import annotations

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal

from torchdec.prox import Operator
from torchdec.topology import Topology
from torchdec.topology.internal import can_sum, keeps_balance


@dataclass(frozen=True)
class Supports:
    """A method's declaration, which the checks, the docs and the tests read.

    Attributes:
        prox: Whether it takes prox hooks; "penalties" for all but constraints.
        directed: Whether it takes directed graphs; "balanced" for doubly stochastic ones only.
        time_varying: Whether it takes graphs that change from step to step.
        stochastic: Whether it takes mini-batch gradients.
        exact: Whether it reaches the optimum with a constant step.
        needs_mu: Whether it needs a strongly convex objective.
        centralised: Whether it ignores the graph, as a baseline.
        survives: Whether it can start again from its current point when agents come or go. Each
            vector is then treated as its kind says, while `steps` and `scalars` go on.
    """

    prox: bool | Literal["penalties"] = False
    directed: bool | Literal["balanced"] = False
    time_varying: bool = False
    stochastic: bool = False
    exact: bool = True
    needs_mu: bool = False
    centralised: bool = False
    survives: bool = False

    def obstacle(
        self, topology: Topology, operators: Sequence[Operator] = (), *, batches: bool = False, mu: float = 1.0
    ) -> str | None:
        """What, if anything, in this setting the method does not support."""
        if obstacle := self._obstacle_in(topology, operators):
            return obstacle
        if operators and not self.prox:
            return "a prox"
        if self.prox == "penalties" and any(operator.constraint for operator in operators):
            return "a constraint"
        if batches and not self.stochastic:
            return "mini-batches"
        if self.needs_mu and mu <= 0:
            return "an objective that is not strongly convex (l2 = 0)"
        return None

    def obstacle_to_survival(self, topology: Topology, operators: Sequence[Operator] = ()) -> str | None:
        """Internal: what, if anything, would stop the method once some agents are lost."""
        if not self.survives:
            return "agents that come and go, unless its `supports` declares survives=True"
        if keeps_balance(topology):
            return None
        unbalanced = copy.copy(topology)
        unbalanced.doubly_stochastic = False
        obstacle = self.obstacle(unbalanced, operators)
        return obstacle and f"{obstacle}, which this directed graph has once it loses an agent"

    def _obstacle_in(self, topology: Topology, operators: Sequence[Operator]) -> str | None:
        if self.centralised or topology.agents == 1:
            return None
        if not topology.symmetric and not self.directed:
            return "a directed graph"
        if not topology.doubly_stochastic and self.directed == "balanced":
            return "weights that are not doubly stochastic"
        if not topology.fixed and not self.time_varying:
            return "a time-varying graph"
        if operators and self.prox and not topology.doubly_stochastic:
            return "a prox on weights that are not doubly stochastic"
        return None


class SupportsSums(Supports):
    """Only the links matter to an exact mean, and not their weights."""

    def _obstacle_in(self, topology: Topology, operators: Sequence[Operator]) -> str | None:
        if can_sum(topology):
            return None
        return "this time-varying graph: its exact mean needs pairs, or any fixed graph such as a ring"


def refusal(method: str, obstacle: str, able: Collection[str], opt_in: str) -> str:
    others = f"These do: {', '.join(sorted(able))}" if able else "No method does"
    return f"{method} does not support {obstacle}. {others}. To run it anyway, set {opt_in}."
