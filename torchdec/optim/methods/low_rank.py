"""The mean gradient through a low-rank sketch, around any optimizer."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.errors import InputError, integer
from torchdec._utils.tensors import is_sharded
from torchdec.network import Network
from torchdec.network.internal import Change, ContactLost, Members, share_tree
from torchdec.optim.core.base import BATCHES, Decentralized
from torchdec.optim.core.choices import Arguments, Curvature
from torchdec.optim.core.flat import LayoutOnly
from torchdec.optim.core.mixer import Mixing
from torchdec.optim.core.supports import SupportsSums
from torchdec.optim.core.wrapper import Wrapper
from torchdec.optim.parts.repair import CHECKSUM_BITS, LONGEST_PERIOD, ReplicaCheck
from torchdec.optim.parts.sketch import Sketch, Whole, lag, parts_for
from torchdec.prox import internal as prox

_RANK = 4
_NONE = -1  # in place of the number of an exchange


class _Message:
    """What the agents average at the steps of one side.

    It holds every part; `flags` for whether the agent had a gradient for each parameter, and did not overflow;
    and, between processes, the `bits` of a checksum.
    """

    def __init__(self, parts: Sequence[Whole], side: int, like: Tensor, network: Network) -> None:
        bits = CHECKSUM_BITS if network.members.size > 1 else 0
        sizes = [*(part.size(side) for part in parts), sum(len(part.numbers) for part in parts) + 1, bits]
        self.rows = like.new_zeros(len(like), sum(sizes))
        *self.parts, self.flags, self.bits = self.rows.split(sizes, dim=1)
        self.average = network.open_mean(self.rows, uncounted=bits)


class LowRank(Wrapper):
    """Give the optimizer the agents' mean gradient, sent as a low-rank sketch with error feedback.

    For each weight, seen as a matrix, an agent keeps an error E, and all hold the same factor F:

        E ← E + g,    B = orth(F),    C = E B,    E ← E − C Bᵀ
        F ← the mean of C over the agents;    the optimizer gets F Bᵀ

    The next step does the same on the transposes. Small tensors go whole, in the same message. The
    mean is exact and uses only the graph's links, so the replicas stay equal however much the data
    differ. Should they drift apart, they are made equal again, with a warning. As under DDP, each
    dense `grad` holds the mean afterwards. A lone agent sketches nothing.

    E delays the gradient, and so does momentum. NAdam adds less delay than Adam, so prefer it here.

    Args:
        optimizer: The optimizer that receives the mean gradient.
        network: The agents, on "pairs" or on any fixed graph.
        rank: The columns of F. More of them cost bytes and save steps.
        broadcast: Start from agent 0's parameters. Without it they must be equal already.
        model: Your module. Its buffers and frozen weights are then shared along with the parameters.
        force: On other links that change, use any that can occur.

    Example:
        >>> model = torch.nn.Linear(64, 32)
        >>> optimizer = LowRank(torch.optim.NAdam(model.parameters()), Network("pairs"))
        >>> model(torch.ones(64)).sum().backward()
        >>> optimizer.step()

    The sketch is half a step of PowerSGD, by Vogels, Karimireddy and Jaggi:
    https://arxiv.org/abs/1905.13727
    """

    supports = SupportsSums(prox=True, directed=True, stochastic=True, exact=False, survives=True)
    vectors = {"error": "zeros"}
    _layout = LayoutOnly
    _pads = False
    _is_replicated = _replaces_gradients = _overwrites_gradients = True
    _streams = ()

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
        self._rank = integer("rank", rank)
        self._parts: list[Whole] = []
        self._sketched: dict[Tensor, tuple[Sketch, int]] = {}  # with each one's place in its batch
        super().__init__(optimizer, network, {"rank": rank}, Mixing(), broadcast, model, force)

    @classmethod
    def curvature_of_model(cls, curvature: Curvature, params: Sequence[Tensor], given: Arguments) -> Curvature:
        """A sketch holds a direction back for some steps, and then takes all of them at once."""
        steps = lag([p.shape[1:] for p in params], integer("rank", given.get("rank", _RANK)))
        return dataclasses.replace(curvature, L=steps * curvature.L)

    def cause_of_bias(self, batches: bool) -> str | None:
        if self._hooks and self._sketched:
            return "with a prox the mean gradient does not vanish, so neither does the error of its sketch"
        return BATCHES if batches else None

    def _share_start(self, tensors: list[Tensor], members: Members, is_start: bool) -> None:
        super()._share_start(tensors, members, is_start)
        if not (self._broadcasts or self._replica.equals_others(tensors, members)):
            raise InputError(
                "the agents' parameters differ, and LowRank sends only gradients, so they would "
                "never come to agree; leave broadcast=True"
            )

    def _iterate(self) -> None:
        flat, has_overflowed = self._flat, self._skips_local_step
        gradients = [p.grad if p.requires_grad and not has_overflowed else None for p in flat.params]
        if self.network.members.agents > 1:
            gradients = self._means_of(gradients)
        self._apply(gradients)

    def _apply(self, gradients: list[Tensor | None]) -> None:
        flat = self._flat
        self._local_step_with([g.to_dense() if g is not None and g.is_sparse else g for g in gradients])
        self._prox()
        if len(flat.x) > 1:  # a fused optimizer rounds the last few numbers of a tensor in another way
            for p in filter(lambda p: p.requires_grad, flat.params):
                is_sound = p.is_cpu and math.isfinite(p[0].sum())  # a GPU is not asked
                if not is_sound:
                    torch.where(p[0].isfinite(), p[0], p[-1], out=p[0])
                p[1:] = p[0]

    def _means_of(self, gradients: list[Tensor | None]) -> list[Tensor | None]:
        """None where no agent has a gradient, so that there is no weight decay or momentum."""
        exchange = self._mixer.exchanges
        side = exchange % 2
        message, is_checked = self._messages[side], self._check.is_due()
        for part, errors, room in zip(self._parts, self._errors, message.parts, strict=True):
            part.add(errors, [gradients[k] for k in part.numbers])
            part.write(side, room)
        if is_checked:
            self._check.write(message.bits)
        flags = [*(g is not None for g in gradients), not self._skips_local_step]
        flags = self._average(message, flags)
        if is_checked and not self.network.members.cut_off:
            self._repair(message)
        if not self.network.members.cut_off:
            return self._read(exchange, flags)
        self._skips_local_step = self._has_missed_mean = True  # no mean, no step
        self._note[:] = exchange - 1 if self._note[0] == exchange - 1 else _NONE, exchange
        return [None] * len(gradients)

    def _read(self, exchange: int, flags: list[bool]) -> list[Tensor | None]:
        flat, side, (*used, stepped) = self._flat, exchange % 2, flags
        self._skips_local_step = not stepped  # one that overflowed has added nothing, and follows
        self._note[:] = exchange, _NONE
        taken: set[int] = set()
        means = [self._room_for(p, taken) if flag else None for p, flag in zip(flat.params, used, strict=True)]
        rooms = [None if m is None else flat.in_memory_order(p, m) for p, m in zip(flat.params, means, strict=True)]
        for part, averaged in zip(self._parts, self._messages[side].parts, strict=True):
            if any(used[k] for k in part.numbers):
                part.read(side, averaged[0], [rooms[k] for k in part.numbers])
        return means

    def _catch_up(self, change: Change) -> None:
        """A broken mean may have reached only some agents. One of those hands it to the rest.

        Each agent's note has the exchange whose mean it applied last, and one that it missed.
        """
        members, notes = change.members, {rank: change.notes[rank] for rank in change.sides[0]}
        last, donor = max((applied, rank) for rank, (applied, _) in notes.items())
        behind = [rank for rank, (_, missed) in notes.items() if missed == last != _NONE]
        if behind and not (self._recovery.is_nested or isinstance(self.optimizer, Decentralized)):
            message = self._messages[last % 2]
            mean = share_tree(members, message.rows, donor, message.rows.device, behind)
            if members.rank in behind:
                message.rows.copy_(mean)
                self._mixer.exchanges = last + 1
                with prox.claiming(self._hooks):
                    self._apply(self._read(last, (message.flags[0] > 0).tolist()))

    def _repair(self, message: _Message) -> None:
        sketched = (self._sketched[p] for p in self._flat.params if p in self._sketched)
        bases = [basis[place, None] for part, place in sketched for basis in part.bases]
        try:
            if agents := self._check.repair(message.bits, bases):
                self._warn_once(
                    f"the parameters of {agents} had drifted from the others', and LowRank has made "
                    "them equal again; whatever changes the model or the rates must do so on all agents"
                )
        except ContactLost as error:
            self.network.members.lose_contact(error)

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

    def _connect(self) -> None:
        super()._connect()
        flat, earlier = self._flat, self._factors()
        self._check = ReplicaCheck(self._replica, self.network.members)
        self._steps_to_repair = LONGEST_PERIOD if self.network.members.size > 1 else 0
        errors = flat.views(self.vector.error)
        self._parts = parts_for(list(map(flat.in_memory_order, flat.params, errors)), self._rank)
        self._errors = [[errors[k] for k in part.numbers] for part in self._parts]
        sketches = (part for part in self._parts if isinstance(part, Sketch))
        self._sketched = {flat.params[k]: (part, place) for part in sketches for place, k in enumerate(part.numbers)}
        self._messages = [_Message(self._parts, side, flat.x, self.network) for side in (0, 1)]
        self._load_extra_state(earlier)

    def _start_again(self) -> None:
        super()._start_again()
        self._load_extra_state({})

    def _factors(self) -> dict[str, Tensor]:
        """Views of the factors as [1, rank, length], by the parameter's number and the side."""
        found = ((k, *self._sketched[p]) for k, p in enumerate(self._replica.parameters()) if p in self._sketched)
        return {f"factor {k} {side}": part.factors[side][place, None] for k, part, place in found for side in (0, 1)}

    def _extra_state(self) -> dict[str, Tensor]:
        return {name: factor.expand(len(self._flat.x), -1, -1) for name, factor in self._factors().items()}

    def _load_extra_state(self, state: dict[str, Tensor]) -> None:
        self._note[:] = _NONE, _NONE
        for name, factor in self._factors().items():
            if name in state and state[name].shape[1:] == factor.shape[1:]:
                factor.copy_(state[name][:1])
            else:  # as where the state had another rank: the iteration starts again
                factor.zero_()
