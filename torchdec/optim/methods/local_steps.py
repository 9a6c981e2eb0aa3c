"""Local steps around any optimizer, and an outer Nesterov step on their mean change."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.errors import NetworkError, integer, number, switch
from torchdec._utils.tensors import checksum
from torchdec.network import Network
from torchdec.network.internal import ContactLost, Members
from torchdec.optim.core.mixer import Mixing
from torchdec.optim.core.supports import SupportsSums
from torchdec.optim.core.weights import Weights
from torchdec.optim.core.wrapper import Wrapper
from torchdec.optim.parts.moments import SecondMoments
from torchdec.optim.parts.repair import CHECKSUM_BITS, are_alike, write_bits
from torchdec.prox import internal as prox

_INTERRUPTED = (
    "an error broke off the last exchange of LocalSteps, so the agents' messages are out of step; "
    "save the state, and start all agents again"
)


class LocalSteps(Wrapper):
    """Take `period` steps alone, then an outer Nesterov step along the agents' mean change.

    All agents begin a period at the same anchor a, and each steps to its own x. Then

        D = the mean of a − x,    m ← β m + D,    a ← a − η (D + β m),    x ← prox(a)

    The mean is exact, weighs the agents as a `Sampler` says, and uses only the graph's links.
    With `outer_lr=0.7`, `outer_momentum=0.9` and `share_moments=False` this is DiLoCo. Between
    exchanges the agents' models differ, and `solution(average=True)` gives their mean, with all
    steps so far.

    Args:
        optimizer: The optimizer that takes the local steps.
        network: The agents, on "pairs" or on any fixed graph.
        period: The steps from one exchange to the next.
        outer_lr: η.
        outer_momentum: β. With 0, and η = 1, the models are simply averaged.
        share_moments: Share the second moment of Adam, RMSprop or Adagrad at each exchange. An
            agent's own is tiny for what it never sees, so it would move those weights at full speed.
        bits: 8, 4 or 2, to send so many bits a number. What that leaves out is sent later.
        broadcast: Start from agent 0's parameters. Without it they meet at the first exchange.
        model: Your module. All start with agent 0's buffers and frozen weights. An exchange leaves the
            buffers each agent's own, and `solution(average=True)` merges them.
        force: On other links that change, use any that can occur.

    Example:
        >>> model = torch.nn.Linear(4, 1)
        >>> optimizer = LocalSteps(torch.optim.Adam(model.parameters()), Network("pairs"), bits=4)
        >>> model(torch.ones(4)).sum().backward()
        >>> optimizer.step()

    Douillard and others, DiLoCo: https://arxiv.org/abs/2311.08105
    """

    supports = SupportsSums(prox=True, directed=True, stochastic=True, exact=False, survives=True)
    _mixes_second_iterate = False
    _streams = ()
    _was_interrupted: bool  # the last exchange was, by an error

    def __init__(
        self,
        optimizer: Optimizer,
        network: Network,
        *,
        period: int = 30,
        outer_lr: float = 1.0,
        outer_momentum: float = 0.7,
        share_moments: bool = True,
        bits: int | None = None,
        broadcast: bool = True,
        model: torch.nn.Module | None = None,
        force: bool = False,
    ) -> None:
        settings = {
            "period": integer("period", period),
            "outer_lr": number("outer_lr", outer_lr, above=0),
            "outer_momentum": number("outer_momentum", outer_momentum, least=0, most=0.9999),
            "share_moments": switch("share_moments", share_moments),
        }
        self.vectors = {"anchor": "anchor", "momentum": "shared"}
        if bits is not None:
            self.vectors = {**self.vectors, "error": "kept"}
        super().__init__(optimizer, network, settings, Mixing(bits=bits), broadcast, model, force)

    @property
    def _local_steps(self) -> int:
        """Since the last outer step."""
        return self.scalars.get("local_steps", 0)

    def _communicates(self) -> bool:
        return self._local_steps + 1 >= self._settings["period"]

    def _step_weights(self) -> Weights | None:
        return None  # it weighs a whole period's change, so that a large agent's local steps stay stable

    def _open_earlier_weights(self) -> Tensor | None:
        return self.vector.anchor if self.network.agents > 1 else None

    def _renew_earlier_weights(self, earlier: Tensor) -> None:
        """Each exchange does."""

    def _iterate(self) -> object:
        if not self.steps:  # the script may have loaded weights since the constructor
            self._method_state.begin_at(self._flat.gather())
        loss, communicates = self._local_step(), self._communicates()
        self.scalars["local_steps"] = self._local_steps + 1
        if communicates:
            self._outer_step()
        self._prox()
        return loss

    def _outer_step(self) -> None:
        x, anchor, m = self._flat.x, self.vector.anchor, self.vector.momentum
        lr, beta = self._settings["outer_lr"], self._settings["outer_momentum"]
        error = getattr(self.vector, "error", None)
        if self._was_interrupted:
            self.network.members.lose_contact(NetworkError(_INTERRUPTED))
        weights = None if self._weighs_gradients() else self._weights
        own = None if weights is None else x.clone()
        change = torch.sub(anchor, x, out=x)
        if weights is not None:
            change.mul_(weights.column)
        if error is not None:
            change.add_(error)
            error.zero_()
        has_mean = False
        self._was_interrupted = self.network.members.size > 1
        try:
            has_mean = self._average(change, error, beside=self._share_summary())
            self._was_interrupted = False
        finally:
            if not has_mean:  # keep the steps, also for a script that catches the error and saves
                self._keep_steps(change, own, error)
        if not has_mean:  # exchange again after the next step
            self._has_missed_mean = True
            return
        m.mul_(beta).add_(change)
        anchor.sub_(change.add_(m, alpha=beta), alpha=lr)
        x.copy_(anchor)
        self.scalars["local_steps"] = 0
        self._skips_local_step = False  # x needs its prox even after an overflow

    def _keep_steps(self, change: Tensor, own: Tensor | None, error: Tensor | None) -> None:
        """Go on from the mean of those heard; or from this agent's `own` x, if that mean is a weighted one."""
        if own is None:
            torch.sub(self.vector.anchor, change, out=self._flat.x)
            return
        self._flat.x.copy_(own)
        if error is not None:
            error.zero_()

    def _after_regrouping(self) -> None:
        if self._recovery.took_anchor:
            self._skips_local_step = False
            with prox.claiming(self._hooks):
                self._prox()
            self._flat.scatter()

    def _share_summary(self) -> Iterator[None]:
        """A small message with the second moments and, between processes, the anchor's checksum."""
        members, (moments, bits) = self.network.members, self._summary_parts
        if not self._summary.numel():
            return
        if self._moments:
            self._moments.write(moments)
        if bits.numel():
            write_bits(checksum([self.vector.anchor[0]]), bits)
        yield from self._average_summary.in_rounds(self._summary)
        if members.cut_off:
            return
        if self._moments:
            self._moments.read(moments, members.agents)
        if bits.numel() and not are_alike(bits, members.agents):
            self._repair(members)

    def _repair(self, members: Members) -> None:
        self._warn_once(
            "the agents began a period from different models, and LocalSteps has taken their mean; "
            "unless they were to start apart, whatever loads a model or a state must do so on all agents"
        )
        try:
            for vector in (self.vector.anchor, self.vector.momentum):
                vector.copy_(members.mean(vector))
        except ContactLost as error:
            members.lose_contact(error)

    def _connect(self) -> None:
        super()._connect()
        network, x = self.network, self._flat.x
        self._was_interrupted = False
        is_shared = self._settings["share_moments"] and network.members.agents > 1
        self._moments = SecondMoments(self._replica.optimizer, self._flat) if is_shared else None
        sizes = [self._moments.size if self._moments else 0, CHECKSUM_BITS * (network.members.size > 1)]
        self._summary = x.new_zeros(len(x), sum(sizes))
        self._summary_parts = self._summary.split(sizes, dim=1)
        self._average_summary = network.open_mean(self._summary, uncounted=sizes[1])
        self._average = network.open_lean_mean(x, self._mixer.options.bits)
