"""A method's traffic: its streams of messages, its mixing polynomial and its push-sum weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdec._utils.devices import upload
from torchdec.network import Network
from torchdec.network.internal import Channel, polynomial


@dataclass
class Mixing:
    """The arguments of a method that have these names."""

    rounds: int = 1
    acceleration: str | None = None
    message_dtype: torch.dtype | None = None
    bits: int | None = None


class Mixer:
    """Applies P, a polynomial of the graph's matrix W. With `positive`, W is first made W ⪰ 0.

    Attributes:
        exchanges: The steps that have communicated, by which a time-varying graph takes turns.
        channels: By stream. "model" carries the model, and "second" a tracker or a difference.
        all_weights: The push-sum weights of all live agents; None while they are 1.
    """

    def __init__(self, network: Network, options: Mixing, positive: bool) -> None:
        self._network, self._positive = network, positive
        self.options = options
        self.exchanges = 0
        self.channels: dict[str, Channel] = {}
        self.all_weights: Tensor | None = None

    def fit_to_graph(self) -> None:
        options, topology = self.options, self._network.topology
        self.polynomial = polynomial(
            topology, options.rounds, options.acceleration, positive=self._positive, bits=options.bits
        )

    def open(self, streams: Sequence[str], like: Tensor, vectors: int) -> None:
        """New channels. Streams share one, and so its buffers, unless it has references."""
        channel, channels = None, {}
        for stream in streams:
            if channel is None or channel.references is not None:
                channel = self._network.open_channel(like, vectors, self.options.message_dtype, self.options.bits)
                if stream != "model":
                    channel.set_references(like.new_zeros(()), same_on_all=True)
            channels[stream] = channel
        self.channels, self._like = channels, like.new_empty(0)

    def mix(self, x: Tensor, stream: str = "model") -> Tensor:
        """x ← P x."""
        return self.channels[stream].mix(x, self.polynomial, self.exchanges)

    def scaled_difference(self, x: Tensor, out: Tensor, stream: str = "model") -> float:
        """Fill `out` so that (P − I) x is `out` times the number returned."""
        return self.channels[stream].difference(x, self.polynomial, self.exchanges, out)

    def difference(self, x: Tensor, out: Tensor) -> Tensor:
        """out ← (P − I) x."""
        factor = self.scaled_difference(x, out)
        return out if factor == 1 else out.mul_(factor)

    def weights(self) -> Tensor:
        """The local agents' push-sum weights v, as a column. Dividing by them undoes imbalance."""
        local = self._network.members.local
        column = self._weights_of_all()[local.start : local.stop, None]
        return upload(column, self._like.device, self._like.dtype)

    def mix_weights(self, exchange: int | None = None) -> Tensor:
        """v ← P v; returns the new local weights. They follow from the graph, so none is sent."""
        rounds = () if self._network.members.cut_off else self.polynomial.rounds
        first = len(rounds) * (self.exchanges if exchange is None else exchange)
        v = self._weights_of_all().numpy()
        for turn, (_, gain) in enumerate(rounds, start=first):
            v = gain * (self._network.topology.matrix(turn) @ v) + (1 - gain) * v
        self.all_weights = torch.from_numpy(v)
        return self.weights()

    def abandon(self) -> None:
        """Discard what is under way. Done on all agents, that keeps their average."""
        for channel in self.channels.values():
            channel.abandon()

    def references(self) -> dict[str, Tensor]:
        """What each stream's quantized messages have added up to."""
        found = {stream: channel.references for stream, channel in self.channels.items()}
        return {stream: each for stream, each in found.items() if each is not None}

    def set_references(self, saved: dict[str, Tensor], x: Tensor, *, same_on_all: bool = False) -> None:
        """Where none fits, the model's is x. That costs a few rounds of coarser messages."""
        for stream, references in self.references().items():
            if stream in saved and saved[stream].shape == references.shape:
                self.channels[stream].set_references(saved[stream])
            elif stream == "model":
                self.channels[stream].set_references(x[:, None], same_on_all=same_on_all)

    def _weights_of_all(self) -> Tensor:
        if self.all_weights is None:
            self.all_weights = torch.ones(self._network.members.agents, dtype=torch.float64)
        return self.all_weights
