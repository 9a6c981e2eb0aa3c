"""The lowest layer of every method: its flat buffers, its vectors and its streams of messages."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from operator import attrgetter
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.devices import upload
from torchdec._utils.torch_private import HOOK_TABLES
from torchdec.network import Network
from torchdec.network.internal import Channel, polynomial
from torchdec.optim.core import vectors as _vectors
from torchdec.optim.core.flat import Flat
from torchdec.optim.core.vectors import ByParameter, Kind, Vectors


def _live(name: str) -> Any:
    return property(attrgetter(f"optimizer.{name}"), lambda self, value: setattr(self.optimizer, name, value))


class Mixing(Optimizer):
    """An optimizer around another, which holds the parameter groups, on a network."""

    #: The name and kind of each vector.
    vectors: Mapping[str, Kind] = {}
    #: Vectors that travel in one message, `self.vector.message`.
    message: ClassVar[tuple[str, ...]] = ()

    _needs_positive_mixing: ClassVar[bool] = False  # W ⪰ 0
    _needs_equal_rates: ClassVar[bool] = True
    _layout: ClassVar[type[Flat]] = Flat
    _pads: ClassVar[bool] = False  # not where a user's code sees the flat vectors
    _channel: Channel  # for the model
    _second_channel: Channel  # for a second stream of messages, which begins at 0
    _has_second_stream = False

    param_groups, state, defaults = _live("param_groups"), _live("state"), _live("defaults")

    def __init__(self, optimizer: Optimizer, network: Network, settings: dict[str, Any]) -> None:
        self.optimizer = optimizer
        self.network = network
        super().__setstate__({})  # Optimizer's hook tables, without groups of its own
        vars(self).update({name: getattr(optimizer, name) for name in HOOK_TABLES if hasattr(optimizer, name)})
        self._settings = settings
        self._steps = 0
        self._exchanges = 0  # the steps that communicated
        self._scalars: dict[str, Any] = {}
        self._all_weights: Tensor | None = None  # of push-sum, for all live agents
        self._vectors = self.v = Vectors()  # v is another name for `vector`
        self._streams: dict[str, Channel] = {}
        self._warned: set[str] = set()

    # What a method writes

    def _fit_to_graph(self) -> None:
        """Work out what follows from the settings and the graph. Both change when agents come or go."""
        rounds, acceleration, bits = (self._settings[name] for name in ("rounds", "acceleration", "bits"))
        positive = self._needs_positive_mixing
        self._polynomial = polynomial(self.network.topology, rounds, acceleration, positive=positive, bits=bits)

    def _drop_exchange(self) -> None:
        """Give up an exchange that is under way, because the layout or the group is about to change."""

    def _open_channels(self) -> None:
        like = self._vectors.message if self.message else self._flat.x
        options = {name: self._settings[name] for name in ("message_dtype", "bits")}
        options["vectors"] = len(self.message) or 1
        self._channel = self._second_channel = self.network.open_channel(like, **options)
        self._streams = {"model": self._channel}
        if self._has_second_stream and self._channel.references is not None:  # else they can share the buffers
            self._second_channel = self._streams["second"] = self.network.open_channel(like, **options)
            self._second_channel.set_references(like.new_zeros(()), same_on_all=True)

    # What a method uses

    def _mix(self, x: Tensor, channel: Channel | None = None) -> Tensor:
        return (channel or self._channel).mix(x, self._polynomial, self._exchanges)

    def _scaled_difference(self, x: Tensor, out: Tensor, channel: Channel | None = None) -> float:
        """Fill `out` so that (P − I) x is `out` times the number returned."""
        return (channel or self._channel).difference(x, self._polynomial, self._exchanges, out)

    def _difference(self, x: Tensor, out: Tensor) -> Tensor:
        """out ← (P − I) x."""
        factor = self._scaled_difference(x, out)
        return out if factor == 1 else out.mul_(factor)

    def _weights(self) -> Tensor:
        """The local agents' push-sum weights v, as a column. A method divides by them to undo imbalance."""
        local, x = self.network.members.local, self._flat.x
        return upload(self._weights_of_all()[local.start : local.stop, None], x.device, x.dtype)

    def _mix_weights(self, exchange: int | None = None) -> Tensor:
        """v ← P v; returns the new local weights. They follow from the graph, so none is sent."""
        rounds = () if self.network.members.cut_off else self._polynomial.rounds
        first = len(rounds) * (self._exchanges if exchange is None else exchange)
        v = self._weights_of_all().numpy()
        for turn, (_, gain) in enumerate(rounds, start=first):
            v = gain * (self.network.topology.matrix(turn) @ v) + (1 - gain) * v
        self._all_weights = torch.from_numpy(v)
        return self._weights()

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=2)

    # The layout

    def _weights_of_all(self) -> Tensor:
        if self._all_weights is None:
            self._all_weights = torch.ones(self.network.members.agents, dtype=torch.float64)
        return self._all_weights

    def _parameters(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _kept(self) -> ByParameter:
        """Views of the vectors that are state."""
        params = self._parameters()
        return {
            name: _vectors.by_parameter(getattr(self._vectors, name), self._flat, params)
            for name, kind in self.vectors.items()
            if kind != "scratch"
        }

    def _lay_out(self, params: list[Tensor]) -> None:
        """Build the buffers and the channels, and carry over what state there is."""
        is_first = not hasattr(self, "_flat")
        earlier = {} if is_first else self._kept()
        if not is_first:
            self._drop_exchange()
        pads = self._pads and self._settings["bits"] is None  # quantizing would leave noise in the gaps
        self._flat = self._layout(params, len(self.network.members.local), self.network.stacked, pads)
        _vectors.allocate(self._vectors, list(self.vectors), self.message, self._flat.x)
        self._begin()
        _vectors.restore(self._kept(), earlier)
        self._open_channels()
        self._refer_to_model(same_on_all=is_first and self._settings["broadcast"])

    def _open_checks(self) -> None:
        """Set up what the agents compare with their neighbours on the side."""

    def _refer_to_model(self, same_on_all: bool) -> None:
        if "model" in self._references():
            with torch.no_grad():
                self._channel.set_references(self._flat.gather()[:, None], same_on_all=same_on_all)

    def _references(self) -> dict[str, Tensor]:
        return {name: each.references for name, each in self._streams.items() if each.references is not None}

    def _begin(self) -> None:
        for name, kind in self.vectors.items():
            if kind == "start":
                getattr(self._vectors, name).copy_(self._flat.x)
