"""Deaths and returns that are scheduled by step, in the simulator."""

from __future__ import annotations

from collections.abc import Mapping

from torchdec._utils.errors import InputError, integer, listed
from torchdec.network import Network
from torchdec.network.internal import Rules
from torchdec.training.config.settings import Config


class FaultSchedule:
    """An agent that dies at step s takes s steps. Nobody can wait here, so a dead end is refused."""

    def __init__(self, config: Config, network: Network) -> None:
        deaths = _by_step("deaths", config.deaths, network.agents)
        returns = _by_step("returns", config.returns, network.agents)
        if deaths or returns:
            network.session.expect_simulated_faults(min({*deaths, *returns}) < (config.steps or 0))
        needed = Rules(config.min_agents).quorum(network.agents)
        self._live: dict[int, list[int]] = {}
        live = set(range(network.agents))
        for step in sorted({*deaths, *returns}):
            dying, coming = deaths.get(step, set()), returns.get(step, set())
            if dying - live:
                raise InputError(f"deaths: {listed(sorted(dying - live))} cannot die at step {step}, being dead")
            if coming & live:
                raise InputError(f"returns: {listed(sorted(coming & live))} cannot return at step {step}, being alive")
            if live == dying:
                raise InputError(f"deaths: at step {step} no agent is left to keep the model")
            live = live - dying | coming
            if len(live) < needed:
                raise InputError(
                    f"deaths: at step {step} only {len(live)} of {network.agents} agents are left, which would wait "
                    f"for ever, as min_agents is {needed}; lower it"
                )
            if obstacle := network.obstacle(sorted(live)):
                raise InputError(f"deaths: at step {step}, {obstacle}")
            if step < (config.steps or 0):
                self._live[step] = sorted(live)

    def live_from(self, step: int) -> list[int] | None:
        """The agents from this step on, if they change here."""
        return self._live.get(step)

    def next_after(self, step: int) -> int | None:
        return next((later for later in self._live if later > step), None)


def _by_step(name: str, given: object, agents: int) -> dict[int, set[int]]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{name} must map steps to agents, as in {name}='{{100:[3,5],200:7}}', got {given!r}")
    return {
        integer(f"a step in {name}", int(step) if str(step).isdecimal() else step, least=0): {
            integer(f"an agent in {name}", agent, least=0, most=agents - 1)
            for agent in (some if isinstance(some, list) else [some])
        }
        for step, some in (given or {}).items()
    }
