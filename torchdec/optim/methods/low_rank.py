"""The mean gradient through a low-rank sketch, around any optimizer."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.errors import InputError, integer
from torchdec._utils.tensors import is_sharded, local
from torchdec.network import Network
from torchdec.network.internal import Members
from torchdec.optim.checks.comparison import Comparison
from torchdec.optim.core import start as _start
from torchdec.optim.core.base import BATCHES
from torchdec.optim.core.flat import LayoutOnly
from torchdec.optim.core.supports import Supports
from torchdec.optim.core.wrapper import Wrapper, refuse_own_gradients
from torchdec.optim.parts.sketch import Sketch, Whole, add_gradient, parts_for
from torchdec.optim.tuning.search import Curvature
from torchdec.prox import Operator
from torchdec.topology import Topology
from torchdec.topology.internal import can_sum

_RANK = 4


class _SupportsSums(Supports):
    """Only the links matter to an exact mean, and not their weights."""

    def obstacle(
        self, topology: Topology, operators: Sequence[Operator] = (), *, batches: bool = False, mu: float = 1.0
    ) -> str | None:
        if can_sum(topology):
            return None
        return "this time-varying graph: its exact mean needs pairs, or any fixed graph such as a ring"


class _Message:
    """What the agents average at the steps of one side.

    It holds every part, then for each part whether the agent had a gradient, and then whether it did not overflow.
    """

    def __init__(self, parts: Sequence[Whole], side: int, like: Tensor, network: Network) -> None:
        sizes = [*(part.size(side) for part in parts), len(parts) + 1]
        self.rows = like.new_zeros(len(like), sum(sizes))
        *self.parts, self.flags = self.rows.split(sizes, dim=1)
        self.average = network.open_mean(self.rows)


class LowRank(Wrapper):
    """Give the optimizer the mean gradient of all agents, sent as a low-rank sketch with error feedback.

    For each weight, seen as a matrix, an agent keeps an error E, and all hold the same factor F:

        E ← E + g,    B = orth(F),    C = E B,    E ← E − C Bᵀ
        F ← the mean of C over the agents;    the optimizer gets F Bᵀ

    The next step does the same on the transposes. Small tensors go whole, in the same message. The mean is exact and
    uses only the graph's links, so the agents stay equal however much their data differ. As under
    DistributedDataParallel, each dense `grad` holds the mean afterwards. A lone agent sketches nothing.

    Args:
        optimizer: The optimizer that receives the mean gradient.
        network: The agents, on "pairs" or on any fixed graph.
        rank: The columns of F. More of them cost bytes and save steps.
        broadcast: Start from agent 0's parameters. Without it they must be equal already.
        model: Your module. Its buffers and frozen weights are then shared along with the parameters.
        force: On other links that change, use any that can occur.

    Example:
        >>> model = torch.nn.Linear(64, 32)
        >>> optimizer = LowRank(torch.optim.Adam(model.parameters()), Network("pairs"))
        >>> model(torch.ones(64)).sum().backward()
        >>> optimizer.step()

    The sketch is half a step of PowerSGD, by Vogels, Karimireddy and Jaggi: https://arxiv.org/abs/1905.13727
    """

    supports = _SupportsSums(prox=True, directed=True, stochastic=True, exact=False, survives=True)
    vectors = {"error": "zeros"}
    _layout = LayoutOnly
    _pads = False
    _keeps_agents_equal = True

    def __init__(
        self,
        optimizer: Optimizer,
        network: Network,
        *,
        rank: int = _RANK,
        broadcast: bool = True,
        model: torch.nn.Module | None = None,
        force: bool = False,
    ) -> None:
        refuse_own_gradients("LowRank", optimizer)
        self._rank = integer("rank", rank)
        self._parts: dict[Tensor, Whole] = {}
        super().__init__(optimizer, network, {"rank": rank}, broadcast=broadcast, model=model, force=force)

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Mapping[str, Any]) -> dict[str, Any]:
        return {"lr": 1 / curvature.L}

    @classmethod
    def curvature_of_model(cls, curvature: Curvature, params: Sequence[Tensor], given: Mapping[str, Any]) -> Curvature:
        """A sketch holds a direction back for some steps, and then takes all of them at once."""
        parts = parts_for([p.detach()[:1].contiguous() for p in params], integer("rank", given.get("rank", _RANK)))
        lag = max(part.lag for part in parts)
        return dataclasses.replace(curvature, L=lag * curvature.L)

    def cause_of_bias(self, batches: bool) -> str | None:
        if self._hooks and any(isinstance(part, Sketch) for part in self._parts.values()):
            return "with a prox the mean gradient does not vanish, so neither does the error of its sketch"
        return BATCHES if batches else None

    def _share_start(self, tensors: list[Tensor], members: Members) -> None:
        super()._share_start(tensors, members)
        if not self._settings["broadcast"] and not _start.are_equal(tensors, members, self.network.stacked):
            raise InputError(
                "the agents' parameters differ, and LowRank sends only gradients, so they would never come to agree; "
                "leave broadcast=True"
            )

    def _iterate(self) -> None:
        flat = self._flat
        gradients = [None if self._overflow or not p.requires_grad else p.grad for p in flat.params]
        if self.network.members.agents > 1:
            gradients = self._means_of(gradients)
        self._local_step_with([g.to_dense() if g is not None and g.is_sparse else g for g in gradients])
        self._prox()
        self._exchanges += 1
        if len(flat.x) > 1:  # a fused optimizer rounds the last few numbers of a tensor in another way
            for p in filter(lambda p: p.requires_grad, flat.params):
                p[1:] = p[0]
        if self._comparison is not None and self._comparison.after_step(True, self._checksum):
            self._warn_once(
                "the agents' parameters differ, and LowRank sends only gradients, so they will never agree again; "
                "whatever loads or changes the model must do the same on all agents"
            )

    def _checksum(self) -> tuple[float, float]:
        """The sum of an agent's parameters, and far more than rounding on other processors could move it."""
        flat = self._flat
        firsts = [flat.stand_in(p)[0] for p in flat.params]
        total = torch.stack([p.sum().to(flat.x.dtype) for p in firsts]).sum()
        norm = torch.stack([torch.linalg.vector_norm(p).to(flat.x.dtype) for p in firsts]).norm()
        return float(total), 1e-2 * float(norm)

    def _means_of(self, gradients: list[Tensor | None]) -> list[Tensor | None]:
        """None where no agent has a gradient, so that there is no weight decay or momentum, as without a network."""
        side = self._exchanges % 2
        message, flat = self._messages[side], self._flat
        for error, gradient in zip(flat.views(self.vector.error), gradients, strict=True):
            if gradient is not None:
                add_gradient(error, local(gradient))
        for part, room in zip(self._parts.values(), message.parts, strict=True):
            part.write(side, room)
        *used, stepped = self._average(message, [*(g is not None for g in gradients), not self._overflow])
        if self.network.members.cut_off:  # without the mean there is no step
            self._overflow = True
            return [None] * len(gradients)
        self._overflow = not stepped  # an agent that overflowed has added nothing, and follows the others
        taken: set[int] = set()
        means = [self._room_for(p, taken) if is_used else None for p, is_used in zip(flat.params, used, strict=True)]
        for (p, part), averaged, mean in zip(self._parts.items(), message.parts, means, strict=True):
            if mean is not None:
                part.read(side, averaged[0], flat.in_memory_order(p, mean))
        return means

    def _average(self, message: _Message, flags: list[bool]) -> list[bool]:
        """Average the message, and tell for each flag whether any agent has it."""
        message.flags.fill_(1)
        unsure = [k for k, flag in enumerate(flags) if not flag]
        for k in unsure:
            message.flags[:, k] = 0
        message.average(message.rows)
        if not unsure or self.network.members.size == 1:  # then a GPU need not be waited for
            return flags
        return (message.flags[0] > 0).tolist()

    def _room_for(self, param: Tensor, taken: set[int]) -> Tensor:
        """The parameter's own gradient if it can be written over, which saves a copy of the model."""
        grad = param.grad
        if grad is not None and is_sharded(grad):
            return grad
        if grad is None or grad.is_sparse or grad.requires_grad or 0 in grad.stride() or grad.data_ptr() in taken:
            return self._stage(param)
        taken.add(grad.data_ptr())  # two parameters can share one gradient
        return grad

    def _open_channels(self) -> None:
        flat, earlier = self._flat, self._factors()
        self._comparison = Comparison(self.network, flat.x.device) if self.network.members.size > 1 else None
        errors = map(flat.in_memory_order, flat.params, flat.views(self.vector.error))
        self._parts = dict(zip(flat.params, parts_for(list(errors), self._rank), strict=True))
        self._messages = [_Message(list(self._parts.values()), side, flat.x, self.network) for side in (0, 1)]
        self._load_extra_state(earlier)

    def _start_again(self) -> None:
        super()._start_again()
        self._load_extra_state({})

    def _factors(self) -> dict[str, Tensor]:
        """Views of the factors as [1, rank, length], by the parameter's number and the side."""
        return {
            f"factor {k} {side}": factor[None]
            for k, p in enumerate(self._parameters())
            if isinstance(part := self._parts.get(p), Sketch)
            for side, factor in enumerate(part.factors)
        }

    def _extra_state(self) -> dict[str, Tensor]:
        return {name: factor.expand(len(self._flat.x), -1, -1) for name, factor in self._factors().items()}

    def _load_extra_state(self, state: dict[str, Tensor]) -> None:
        for name, factor in self._factors().items():
            if name in state and state[name].shape[1:] == factor.shape[1:]:
                factor.copy_(state[name][:1])
            else:  # as where the state had another rank: the iteration starts again
                factor.zero_()
