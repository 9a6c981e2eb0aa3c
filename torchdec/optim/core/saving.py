"""The layer of every method that saves and loads its state. `_state` has the format."""

from __future__ import annotations

import copy
import dataclasses
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.errors import InputError
from torchdec._utils.tensors import checksums, local
from torchdec._utils.torch_private import caller_among
from torchdec.network import Network
from torchdec.optim.checks.other_tools import shard_of
from torchdec.optim.core import agreement as _agreement
from torchdec.optim.core import formats as _state
from torchdec.optim.core import vectors as _vectors
from torchdec.optim.core.formats import Start
from torchdec.optim.core.mixer import Mixing
from torchdec.optim.core.start import Overwritten
from torchdec.optim.core.vectors import ByParameter


class Saving(Mixing):
    def __init__(self, optimizer: Optimizer, network: Network, settings: dict[str, Any]) -> None:
        super().__init__(optimizer, network, settings)
        self._module: torch.nn.Module | None = None  # whose buffers and frozen weights go with the parameters
        self._last_start = Start()
        self._was_loaded = False  # since the agents last compared their states
        self._overwritten = Overwritten()
        self._is_like_all = False  # as where a DDP gives all agents one gradient

    def state_dict(self) -> dict[str, Any]:
        """The wrapped optimizer's state, with the method's under "torchdec". It sends nothing."""
        self._refresh()
        result = self.optimizer.state_dict()
        shared = {"steps": self._steps, "exchanges": self._exchanges, "scalars": copy.deepcopy(self._scalars)}
        if self._all_weights is not None:
            shared["weights"] = self._all_weights.clone()
        if self._last_start != Start():
            shared["start"] = self._last_start._asdict()
        ours = {
            "format": _state.FORMAT,
            "method": type(self).__name__,
            "agents": [self.network.local_agents.start, self.network.local_agents.stop],
            "shared": shared,
            "traffic": dataclasses.asdict(self.network.traffic),
            "vectors": {name: {k: t.clone() for k, t in parts.items()} for name, parts in self._kept().items()},
            "extra": {name: tensor.clone() for name, tensor in self._extra_state().items()},
            "references": {name: tensor.clone() for name, tensor in self._references().items()},
        }
        if not self.network.stacked:
            ours["checksums"] = checksums(self._model_tensors())
        if self._is_like_all:
            ours["fits_all"] = True
        if shard := shard_of(self._parameters()):
            ours["shard"] = shard
        if _state.KEY in result:
            ours["inner"] = result[_state.KEY]
        if caller_among(_state.DISTRIBUTED_CHECKPOINT, depth=8):
            result["param_groups"][0][_state.key_in_group(shard)] = (ours,)
        return {**result, _state.KEY: ours}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore what `state_dict` returned on the same agents. A state that is refused changes nothing."""
        shard = shard_of(self._parameters())
        state_dict = _state.out_of_group(state_dict, shard)
        ours = _state.check_origin(state_dict.get(_state.KEY), type(self).__name__, self.network.local_agents, shard)
        if ours["format"] == 1:
            ours["shared"] = _state.upgraded_shared(ours["shared"])
            ours["vectors"] = self._upgrade(ours["vectors"], state_dict["param_groups"])
        _state.check_vectors(ours, self._kept(), [self._flat.with_axis(local(p)).shape for p in self._parameters()])
        inner = {key: value for key, value in state_dict.items() if key != _state.KEY}
        if "inner" in ours:
            inner[_state.KEY] = ours["inner"]
        self.optimizer.load_state_dict(inner)
        for channel in self._streams.values():
            channel.abandon()
        self._refresh()
        self._overwritten.restore(self._model_tensors(), ours.get("checksums", ()) if ours["shared"]["steps"] else ())
        shared = ours["shared"]
        self._steps = shared["steps"]
        self._exchanges = shared["exchanges"]
        self._scalars.clear()
        self._scalars.update(copy.deepcopy(shared["scalars"]))
        self._all_weights = shared["weights"].cpu().clone() if "weights" in shared else None
        self._last_start, self._was_loaded = Start(**shared.get("start", {})), True
        if self._last_start.agents != self._live_agents():  # trackers sum to 0 only over those that began them
            self._last_start, self._all_weights = _state.BROKEN, None
        vars(self.network.traffic).update(ours["traffic"])
        _vectors.restore(self._kept(), ours["vectors"])
        self._load_extra_state(ours["extra"])
        self._load_references(ours.get("references", {}))

    def _load_references(self, references: dict[str, Tensor]) -> None:
        for name, channel in self._streams.items():
            saved = references.get(name)
            # Without them a run goes on from other references, which costs a few rounds of coarser messages.
            if saved is not None and channel.references is not None and saved.shape == channel.references.shape:
                channel.set_references(saved)
            elif name == "model":
                self._refer_to_model(same_on_all=False)

    def __getstate__(self) -> dict[str, Any]:
        raise InputError(f"{type(self).__name__} is tied to its network and cannot be copied; use state_dict()")

    def _model_tensors(self) -> list[Tensor]:
        return [*self._parameters(), *_agreement.other_tensors(self._module, self._parameters())]

    def _live_agents(self) -> list[int] | None:
        """None for all."""
        network = self.network
        return None if network.members.agents == network.agents else network.live_agents

    def _refresh(self) -> None:
        """Follow what the user may have done since the last call."""
        raise NotImplementedError

    # What a method writes

    def _extra_state(self) -> dict[str, Tensor]:
        """State beyond the vectors, each with a leading axis of local agents."""
        return {}

    def _load_extra_state(self, state: dict[str, Tensor]) -> None:
        """Restore `_extra_state`."""

    def _upgrade(self, saved: ByParameter, groups: list[dict[str, Any]]) -> ByParameter:
        """The vectors of a state of format 1 as today's."""
        return saved
