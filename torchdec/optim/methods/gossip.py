"""Gossip around any optimizer."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.errors import InputError, switch
from torchdec.network import Network
from torchdec.optim.core.choices import Arguments, Curvature
from torchdec.optim.core.mixer import Mixing
from torchdec.optim.core.supports import Supports
from torchdec.optim.core.wrapper import Wrapper
from torchdec.optim.parts.skips import Skips
from torchdec.optim.tuning.search import imbalance, polynomials
from torchdec.topology import Topology


class Gossip(Wrapper):
    """Take the optimizer's step, then average the model with the neighbours.

        x ← prox(P (x − η g))

    It sends the least of all methods, but with a constant step it stalls short of the optimum where
    the agents' data differ, and around Adam it does so at any rate. Where W is only
    column-stochastic it runs push-sum.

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
    _unsent: Tensor | None  # the message that was under way when a loaded state was saved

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
        settings = {"p": p, "overlap": overlap, "periodic": periodic, "seed": seed}
        mixing = Mixing(rounds, acceleration, message_dtype, bits)
        super().__init__(optimizer, network, settings, mixing, broadcast, model, force)

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Arguments) -> Arguments:
        mixing, _ = next(polynomials(topology, given))
        return {"lr": 0.5 / (curvature.L_local * imbalance(topology)), **mixing}

    def _iterate(self) -> object:
        communicates = self._communicates()
        if self._surplus is not None:
            loss = self._push_sum(self._surplus, communicates)
        elif communicates and self._channel.started and not self._hooks:
            loss = self._local_step()
            self._channel.relay(self._flat.x, self._gain, self._mixer.exchanges)
        else:
            loss = self._local_step()
            if communicates:
                self._receive()
            self._prox()
            if communicates:
                self._send()
        return loss

    def _communicates(self) -> bool:
        return self._skips.communicates(self.steps)

    def _push_sum(self, surplus: Tensor, communicates: bool) -> object:
        """The parameters hold x / v, and the step is taken on x."""
        torch.mul(self._flat.gather(), self._mixer.weights() - 1, out=surplus)
        loss = self._local_step()
        self._flat.x.add_(surplus)
        if communicates:
            self._receive()
            self._send()
        self._flat.x.div_(self._mixer.weights())
        self._prox()
        return loss

    def _receive(self) -> None:
        """x ← P x; or, with overlap, x ← x + (W − I) m for the message m of the last exchange."""
        exchange = self._mixer.exchanges - self._overlap
        if self._unsent is not None:
            self._channel.start(self._unsent, exchange)
            self._unsent = None
        if not self._overlap:
            self._mixer.mix(self._flat.x)
        elif self._channel.started:
            self._channel.finish(self._flat.x, self._gain)
        else:
            return
        if self._surplus is not None:
            self._mixer.mix_weights(exchange)

    def _send(self) -> None:
        if self._overlap:
            self._channel.start(self._flat.x, self._mixer.exchanges)

    def _fit_to_graph(self) -> None:
        super()._fit_to_graph()
        _, self._gain = self._mixer.polynomial.rounds[0]

    def _connect(self) -> None:
        super()._connect()
        self._channel = self._mixer.channels["model"]
        is_balanced = self.network.topology.doubly_stochastic
        self._surplus = None if is_balanced else torch.empty_like(self._flat.x)
        self._unsent = None

    def _extra_state(self) -> dict[str, Tensor]:
        message = self._channel.message() if self._channel.started else self._unsent
        return {} if message is None else {"sent": message}

    def _load_extra_state(self, state: dict[str, Tensor]) -> None:
        self._unsent, x = None, self._flat.x
        if self._overlap and "sent" in state:
            sent = self._flat.padded(state["sent"])  # format 1 has no padding
            self._unsent = sent.to(x, copy=True) if sent.shape == x.shape else None
