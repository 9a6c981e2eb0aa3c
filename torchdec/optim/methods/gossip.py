"""Gossip around any optimizer."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.errors import InputError, switch
from torchdec.network import Network
from torchdec.optim.core.supports import Supports
from torchdec.optim.core.wrapper import Skips, Wrapper
from torchdec.optim.tuning.search import Curvature, imbalance, polynomials
from torchdec.topology import Topology
from torchdec.topology.internal import keeps_balance


class Gossip(Wrapper):
    """Take the optimizer's step, then average the model with the neighbours.

        x ← prox(P (x − η g))

    It sends the least of all methods, but with a constant step it stalls short of the optimum where the
    agents' data differ. Where W is only column-stochastic it runs push-sum.

    Args:
        optimizer: The optimizer whose step is the local step.
        network: The agents and their graph.
        p: The share of steps that communicate. The others send nothing.
        overlap: Let each exchange run until the next step that communicates, which applies it:
            x ← x + (W − I) m, for the model m that was sent. The network average is kept.
        periodic: Communicate every ⌊1/p⌋ steps instead of at random.
        rounds: Exchanges in a step that communicates.
        acceleration: None, "fastmix" or "chebyshev".
        message_dtype: `torch.bfloat16` or `torch.float16` to halve the bytes.
        bits: 8, 4 or 2, to send quantized changes with so many bits a number.
        broadcast: Start from agent 0's parameters.
        model: Your module. Its buffers and frozen weights are then shared along with the parameters.
        seed: Seeds the random choice of which steps communicate. Use the same value on every agent.
        force: Run in a setting that the method does not support.

    Example:
        >>> model = torch.nn.Linear(4, 1)
        >>> optimizer = Gossip(torch.optim.SGD(model.parameters(), lr=0.1), Network("ring"))
        >>> model(torch.ones(4)).sum().backward()
        >>> optimizer.step()

    Lian and others, D-PSGD: https://arxiv.org/abs/1705.09056
    """

    supports = Supports(prox=True, directed=True, time_varying=True, stochastic=True, exact=False, survives=True)

    def __init__(
        self,
        optimizer: Optimizer,
        network: Network,
        *,
        p: float = 1.0,
        overlap: bool = False,
        periodic: bool = False,
        rounds: int = 1,
        acceleration: str | None = None,
        message_dtype: torch.dtype | None = None,
        bits: int | None = None,
        broadcast: bool = True,
        model: torch.nn.Module | None = None,
        seed: int = 0,
        force: bool = False,
    ) -> None:
        self._skips = Skips(p, periodic, seed)
        self._overlap = switch("overlap", overlap)
        if overlap and (rounds != 1 or acceleration is not None):
            raise InputError(f"overlap=True runs one plain round, got rounds={rounds}, acceleration={acceleration}")
        if isinstance(network, Network):
            may_tilt = network.company is not None and not keeps_balance(network.whole)
            self.vectors = {"surplus": "scratch"} if may_tilt or not network.topology.doubly_stochastic else {}
        self._unsent: Tensor | None = None  # a message that was under way when a loaded state was saved
        super().__init__(
            optimizer,
            network,
            {"p": p, "overlap": overlap, "periodic": periodic, "seed": seed},
            rounds=rounds,
            acceleration=acceleration,
            message_dtype=message_dtype,
            bits=bits,
            broadcast=broadcast,
            model=model,
            force=force,
        )

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Mapping[str, Any]) -> dict[str, Any]:
        return {"lr": 0.5 / (curvature.L_local * imbalance(topology)), **next(polynomials(topology, given))[0]}

    def _fit_to_graph(self) -> None:
        super()._fit_to_graph()
        self._push_sum = not self.network.topology.doubly_stochastic
        _, self._gain = self._polynomial.rounds[0]

    def _iterate(self) -> Any:
        x = self._flat.x
        if self._push_sum:  # the parameters hold x / v, and the step is taken on x
            torch.mul(self._flat.gather(), self._weights() - 1, out=self.vector.surplus)
        loss = self._local_step()
        if self._push_sum:
            x.add_(self.vector.surplus)
        communicates = self._skips.communicates(self.steps)
        relays = self._channel.started and not self._push_sum and not self._hooks
        if communicates and not self._overlap:
            self._mix(x)
            if self._push_sum:
                self._mix_weights()
        elif communicates and not relays:
            self._receive()
        if not self._push_sum:
            self._prox()
        if communicates:
            if relays:
                self._channel.relay(x, self._gain, self._exchanges)
            elif self._overlap:
                self._channel.start(x, self._exchanges)
            self._exchanges += 1
        if self._push_sum:
            x.div_(self._weights())
            self._prox()
        self._flat.scatter()
        return loss

    def _receive(self) -> None:
        """x ← x + (W − I) m."""
        exchange = self._exchanges - 1
        if self._unsent is not None:
            self._channel.start(self._unsent, exchange)
            self._unsent = None
        if self._channel.started:
            self._channel.finish(self._flat.x, self._gain)
            if self._push_sum:
                self._mix_weights(exchange)

    def _drop_exchange(self) -> None:
        # Dropping the correction on all agents keeps the average too.
        self._channel.abandon()
        self._unsent = None

    def _extra_state(self) -> dict[str, Tensor]:
        message = self._channel.message() if self._channel.started else self._unsent
        return {} if message is None else {"sent": message}

    def _load_extra_state(self, state: dict[str, Tensor]) -> None:
        sent, x = state.get("sent"), self._flat.x
        sent = None if sent is None else self._flat.with_gaps(sent)  # format 1 has none
        self._unsent = sent.to(x, copy=True) if self._overlap and sent is not None and sent.shape == x.shape else None
