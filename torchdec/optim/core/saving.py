"""Saving and loading a method's state. `formats` has the format."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.introspection import is_called_from
from torchdec._utils.tensors import checksums, is_sharded, local
from torchdec._utils.torch_private import map_tensors
from torchdec.network import Network
from torchdec.optim.core import formats
from torchdec.optim.core.formats import KEY, State
from torchdec.optim.core.mixer import Mixer
from torchdec.optim.core.replica import Replica
from torchdec.optim.core.state import BROKEN, LASTING, ByParameter, MethodState, Start, restore


@dataclass
class Saving:
    """For the method of this `name`, around this `optimizer`."""

    name: str
    optimizer: Optimizer
    network: Network
    replica: Replica
    state: MethodState
    mixer: Mixer

    def vectors(self) -> ByParameter:
        return self.state.by_parameter(self.replica.flat, self.replica.parameters())

    def save(self, extra: dict[str, Tensor]) -> State:
        state, network, result = self.state, self.network, self.optimizer.state_dict()
        shared = {"steps": state.steps, "exchanges": self.mixer.exchanges, "scalars": state.scalars}
        if self.mixer.all_weights is not None:
            shared["weights"] = self.mixer.all_weights
        if state.start != Start():
            shared["start"] = state.start._asdict()
        shared["rows"] = network.weighting.rows_of(network.weighting.training)
        tensors = {"vectors": self.vectors(), "extra": extra, "references": self.mixer.references()}
        ours = {
            "format": formats.FORMAT,
            "method": self.name,
            "agents": [network.local_agents.start, network.local_agents.stop],
            "shared": copy.deepcopy(shared),
            "traffic": dataclasses.asdict(network.traffic),
            **map_tensors(Tensor.clone, tensors),
        }
        if not network.stacked:
            ours["checksums"] = checksums(self.replica.tensors())
        if self.replica.is_inside_ddp:
            ours["fits_all"] = True
        if shard := self._shard():
            ours["shard"] = shard
        if KEY in result:
            ours["inner"] = result[KEY]
        if is_called_from(formats.DISTRIBUTED_CHECKPOINT, depth=9):
            result["param_groups"][0][formats.key_in_group(shard)] = (ours,)
        return {**result, KEY: ours}

    def load_wrapped(self, state_dict: State, upgrade: Callable[[ByParameter, list[State]], ByParameter]) -> State:
        """Check all of it, load the wrapped optimizer's part, and return the method's for `load`."""
        shard, flat = self._shard(), self.replica.flat
        state_dict = formats.out_of_group(state_dict, shard)
        ours = formats.check_origin(state_dict.get(KEY), self.name, self.network.local_agents, shard)
        if ours["format"] == 1:
            ours["shared"] = formats.upgraded_shared(ours["shared"])
            ours["vectors"] = upgrade(ours["vectors"], state_dict["param_groups"])
        shapes = [flat.with_axis(local(p)).shape for p in self.replica.parameters()]
        formats.check_vectors(ours, self.vectors(), shapes)
        inner = {key: value for key, value in state_dict.items() if key != KEY}
        if "inner" in ours:
            inner[KEY] = ours["inner"]
        self.optimizer.load_state_dict(inner)
        self.mixer.abandon()
        return ours

    @torch.no_grad()
    def load(self, ours: State) -> None:
        shared = ours["shared"]
        if shared["steps"]:
            self.replica.undo_broadcast(ours.get("checksums", ()))
        self._load_counters(ours)
        if "rows" not in shared:
            self.state.scalars[formats.COUNTS_AGENTS] = True
        if len(shared.get("rows") or ()) == self.network.agents:
            self.network.weighting.resume(shared["rows"])
        self.state.start = Start(**shared.get("start", {}))
        self.mixer.all_weights = shared["weights"].cpu().clone() if "weights" in shared else None
        if self.state.start.agents != live_agents(self.network):
            # Trackers sum to 0 only over the agents that began them.
            self.state.start, self.mixer.all_weights = BROKEN, None
        x = self.replica.flat.gather()
        self.state.begin_at(x)  # for parameters that were frozen then
        restore(self.vectors(), ours["vectors"])
        self.mixer.set_references(ours.get("references", {}), x)

    def take_over(self, state_dict: State, rows: Tensor, is_own: Tensor) -> None:
        """From a method with other agents. Each local one takes one of the `rows`, its own or not."""
        optimizer, ours = self.replica.optimizer, state_dict[KEY]
        moments = map_tensors(lambda t: t[rows] if t.ndim else t, state_dict["state"])
        optimizer.load_state_dict({"state": moments, "param_groups": optimizer.state_dict()["param_groups"]})
        self._load_counters(ours)
        lasting = {name: ours["vectors"][name] for name in self.state.of_kind(*LASTING)}
        restore(self.vectors(), map_tensors(lambda t: t[rows], lasting))
        for vector in self.state.of_kind("kept").values():
            vector[~is_own] = 0

    def _load_counters(self, ours: State) -> None:
        state, shared = self.state, ours["shared"]
        state.steps, self.mixer.exchanges = shared["steps"], shared["exchanges"]
        state.scalars.clear()
        state.scalars.update(copy.deepcopy(shared["scalars"]))
        state.was_loaded = True
        vars(self.network.traffic).update(ours["traffic"])

    def _shard(self) -> list[int] | None:
        sharded = next(filter(is_sharded, self.replica.parameters()), None)
        return None if sharded is None else list(sharded.device_mesh.get_coordinate() or ())


def live_agents(network: Network) -> list[int] | None:
    """None for all."""
    return None if network.members.agents == network.agents else network.live_agents
