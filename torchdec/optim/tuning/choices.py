"""What `auto` chose from, so that it can choose again when the members change."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torchdec.optim.tuning.search import Curvature
from torchdec.topology import Topology


@dataclass
class Choices:
    """
    Attributes:
        rule: The method's `choose`.
        fixed, chosen: The arguments that the user set, and the others.
        rate: The step size that was chosen last, unless the user set it.
    """

    rule: Callable[[Curvature, Topology, Mapping[str, Any]], dict[str, Any]]
    curvature: Curvature
    fixed: dict[str, Any]
    chosen: dict[str, Any]
    rate: float | None = None

    def as_used_with(self, settings: Mapping[str, Any]) -> Choices:
        """Whatever the method was given in place of a choice is the user's own."""
        own = {name: settings[name] for name, value in self.chosen.items() if settings.get(name, value) != value}
        chosen = {name: value for name, value in self.chosen.items() if name not in own}
        return Choices(self.rule, self.curvature, self.fixed | own, chosen, chosen.get("lr"))

    def among(self, topology: Topology, agents: int) -> dict[str, Any]:
        """The choices for the graph of some of so many agents, from bounds that hold whichever those are."""
        curvature = self.curvature
        if topology.agents < agents:
            share = (agents - topology.agents) / topology.agents
            highest = min(curvature.L_local, curvature.L + share * (curvature.L - curvature.mu_local))
            lowest = min(curvature.mu, curvature.mu_local) if curvature.mu_local > 0 else curvature.mu
            curvature = dataclasses.replace(curvature, L=max(highest, curvature.L), mu=lowest)
        found = self.rule(curvature, topology, self.fixed)
        return {name: found.get(name, value) for name, value in self.chosen.items()}
