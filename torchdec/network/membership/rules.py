"""How many agents must be there, and how long they wait for each other."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from datetime import timedelta

from torchdec._utils.errors import InputError, integer, number
from torchdec._utils.limits import MAX_AGENTS, MAX_TIMEOUT_SECONDS


@dataclass(frozen=True)
class Rules:
    """The arguments of `Network` that have these names, with its defaults."""

    min_agents: int | None = None
    patience: float = 2.0
    timeout: float = 300.0

    @classmethod
    def checked(cls, min_agents: int | None, patience: float, timeout: float | timedelta) -> Rules:
        seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
        return cls(
            None if min_agents is None else integer("min_agents", min_agents, most=MAX_AGENTS),
            number("patience", patience, least=0.05, most=MAX_TIMEOUT_SECONDS),
            number("timeout", seconds, least=0.001, most=MAX_TIMEOUT_SECONDS),
        )

    def quorum(self, agents: int) -> int:
        """The fewest of so many agents that may go on."""
        return agents // 2 + 1 if self.min_agents is None else self.min_agents

    def merged(self, later: Rules) -> Rules:
        """With whatever another network of this process sets. A default sets nothing."""
        rules = self
        for field in fields(self):
            own, other = getattr(self, field.name), getattr(later, field.name)
            if own == field.default:
                rules = replace(rules, **{field.name: other})
            elif other not in (own, field.default):
                raise InputError(
                    f"this Network has {field.name}={other:g}, and an earlier one {own:g}; with "
                    "peers, all networks of a process share one group, so give them the same"
                )
        return rules
