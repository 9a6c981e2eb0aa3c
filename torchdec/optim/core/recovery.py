"""The layer of every method that carries it over to another set of agents.

Corrections sum to zero over the agents, push-sum weights to their number, and references are shared with neighbours.
A loss breaks all of that for good, so each method starts again from its current point. Its target is then the optimum
of those that are there.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchdec._utils.tensors import checksums
from torchdec._utils.torch_private import map_tensors
from torchdec.network import Network
from torchdec.network.internal import Change, Members, Participant, share_tree
from torchdec.optim.core import formats as _state
from torchdec.optim.core.formats import Start
from torchdec.optim.core.saving import Saving
from torchdec.optim.tuning.choices import Choices


class _Report(NamedTuple):
    """What an agent tells a new group of its optimizer."""

    steps: int
    exchanges: int
    scalars: dict[str, Any]
    start: list[Any]
    has_state: bool
    was_loaded: bool
    checksum: int | None  # of the parameters, where those must be equal on all agents
    chosen_rate: float | None
    jumped: int
    has_seen_an_end: bool  # of another agent's script


class Surviving(Saving):
    #: Whether the method never mixes the parameters, and relies on their being equal.
    _keeps_agents_equal: ClassVar[bool] = False

    def __init__(self, optimizer: Optimizer, network: Network, settings: dict[str, Any]) -> None:
        super().__init__(optimizer, network, settings)
        self._choices: Choices | None = None  # if `auto` has chosen the settings
        self._participant: Participant | None = None
        self._is_nested = False  # inside another method, which takes part in the group's steps for both
        self._has_state = True  # whether it took part when the agents shared their start
        self._talks_from = 0  # the step up to which it only counts, as others were further when the last group ended
        self._jumped = 0  # steps that it has counted without a call
        self._checksum_on_joining: int | None = None
        self._set_aside: Sequence[Tensor] = ()  # the parameters' own values, for each `solution()` that is open

    # For the trainer. None of this is promised to users.

    def take_module(self, module: torch.nn.Module) -> None:
        """Have an agent that joins get this module's buffers too."""
        self._module = module

    def take_choices(self, chosen: Mapping[str, Any]) -> None:
        """Go on with other values for the constructor's arguments, directly after a change of members."""
        for group in self.param_groups if "lr" in chosen else ():
            group["lr"] = chosen["lr"]
        self._settings |= {name: value for name, value in chosen.items() if name in self._settings}
        self._fit_to_graph()

    @torch.no_grad()
    def take_over(self, state: dict[str, Any], rows: Tensor) -> None:
        """Start from the `state_dict` of a method with other agents. Each local one takes that of one of the `rows`."""
        local = self._local_optimizer()
        local.load_state_dict(
            {
                "state": map_tensors(lambda t: t[rows] if t.ndim else t, state["state"]),
                "param_groups": local.state_dict()["param_groups"],
            }
        )
        shared = state[_state.KEY]["shared"]
        self._steps, self._exchanges = shared["steps"], shared["exchanges"]
        self._scalars.update(shared["scalars"])
        vars(self.network.traffic).update(state[_state.KEY]["traffic"])
        self._was_loaded = True
        self._start_again()
        self._refer_to_model(same_on_all=False)

    # What a method writes and uses

    def _start_again(self) -> None:
        """Forget all but the current point and the local optimizer's state."""
        self._last_start = Start(max(self._steps, self._talks_from), self._live_agents())
        self._all_weights = None
        self._flat.gather()
        for name, kind in self.vectors.items():
            if kind == "zeros":
                getattr(self._vectors, name).zero_()
        self._begin()

    @property
    def _steps_since_start(self) -> int:
        return self._steps - self._last_start.step

    def _take_step(self) -> Any:
        raise NotImplementedError

    # Steps

    def _join(self) -> None:
        """Connect what was built `apart`."""
        if self.network.company is not None:
            self._participant = self._participant or Participant(
                self._regroup, lambda: (self._steps, max(self._steps, self._talks_from))
            )
            self.network.company.join(self._participant)

    def _step_if_due(self) -> Any:
        company = self.network.company
        if company is None or self._is_nested:
            if company is None and self._last_start is _state.BROKEN:
                self._start_again()
            return self._take_step()
        assert self._participant is not None
        if self._checksum_on_joining is not None:  # a script may load a checkpoint of its own after that
            self._was_loaded |= self._checksum_on_joining != self._parameters_checksum()
            self._checksum_on_joining = None
        if self._was_loaded and not company.is_driven:
            before = self._parameters_checksum()
            company.start_afresh("it has loaded a state")
            self._checksum_on_joining = None
            if self._parameters_checksum() != before:  # the gradient is that of a point which is gone
                return None
        if not company.is_in_turn(self._participant):
            return None
        with company.stepping(self._participant):
            if self._steps < self._talks_from:
                self._steps += 1
                return None
            return self._take_step()

    # Regrouping

    @torch.no_grad()
    def _regroup(self, change: Change) -> None:
        members, company = change.members, self.network.company
        assert company is not None
        with self._own_values():
            reports = [_Report(*fields) for fields in members.gather(self._report())]
            holders = _holders(reports, change.sides)
            donor = max(holders[0], key=lambda rank: (reports[rank].steps, reports[rank].exchanges))
            given = reports[donor]
            needy = [
                rank
                for rank, report in enumerate(reports)
                if rank not in holders[0] or (self._keeps_agents_equal and not _are_equal(report, given))
            ]
            merged = self._mean_of(members, [rank for side in holders for rank in side]) if len(holders) > 1 else None
            state: Any = None
            if needy and members.rank in (donor, *needy):
                ranks = sorted([donor, *needy])
                own = self._whole_state() if members.rank == donor else None
                state = share_tree(members.among(ranks), own, ranks.index(donor), self._flat.x.device)

            jumps = change.jumps or self._is_nested or self._was_loaded or given.was_loaded or self._steps > given.steps
            if members.rank in needy:
                self._take_whole_state(state, with_rates=jumps)
                if jumps and self._choices is not None:
                    self._choices.rate = given.chosen_rate
            if merged is not None:
                self._flat.assign(merged)
            self._count_from(given, reports, jumps)
            self._scalars.update(given.scalars)
            self._has_state, self._was_loaded = True, False
            is_intact = not needy and all((r.steps, r.start) == (given.steps, given.start) for r in reports)
            self._connect(members, is_intact and self._last_start.agents == self._live_agents())
            if members.rank in needy and not (company.has_stepped or company.is_driven):
                self._checksum_on_joining = self._parameters_checksum()

    def _count_from(self, given: _Report, reports: Sequence[_Report], jumps: bool) -> None:
        """Set the step at which all talk again.

        A loop that counts for itself has as many steps too many as it has jumped over. Once all the others have
        finished, those are empty, as they would only fit the model to the data of the few that are left.
        """
        company = self.network.company
        assert company is not None
        if jumps:
            self._jumped += max(0, given.steps - self._steps)
            self._steps = given.steps
        spare = min(report.jumped for report in reports) if any(report.has_seen_an_end for report in reports) else 0
        if spare and not (company.is_driven or self._is_nested):
            company.say_once(
                f"the other agents have finished, so agent {company.agent}'s remaining {spare} calls of step() do "
                "nothing; a loop that ends by optimizer.steps would have none left"
            )
        else:
            spare = 0
        self._jumped -= spare
        self._talks_from, self._exchanges = given.steps + spare, given.exchanges

    def _connect(self, members: Members, is_intact: bool) -> None:
        """Open new channels. If nobody was lost and no exchange either, the method goes on exactly as it was."""
        extra, references = self._extra_state(), self._references()
        self._drop_exchange()
        if not is_intact:
            self._start_again()
        self._fit_to_graph()
        if self._choices is not None and not is_intact:
            self._choose_again(self._choices, members)
        start, self._last_start = self._last_start, _state.BROKEN  # should this group end before it is done
        self._open_channels()
        self._open_checks()
        if is_intact:
            self._load_extra_state(extra)
        self._load_references(references if is_intact else {})
        self._last_start = start

    def _choose_again(self, choices: Choices, members: Members) -> None:
        chosen = members.gather(choices.among(self.network.topology, self.network.agents))[0]
        earlier_rate, choices.rate = choices.rate, chosen.pop("lr", None)
        if choices.rate and earlier_rate:  # by a factor, as a schedule may have moved it
            for group in self.param_groups:
                for name in {"lr", "initial_lr"} & set(group):
                    group[name] = group[name] * (choices.rate / earlier_rate)
        self.take_choices(chosen)

    def _report(self) -> _Report:
        checksum = self._parameters_checksum() if self._keeps_agents_equal else None
        has_seen_an_end = bool(self.network.company and self.network.company.finished())
        rate = self._choices.rate if self._choices else None
        state = self._steps, self._exchanges, self._scalars, list(self._last_start)
        return _Report(*state, self._has_state, self._was_loaded, checksum, rate, self._jumped, has_seen_an_end)

    def _mean_of(self, members: Members, ranks: list[int]) -> Tensor:
        values = self._flat.values()
        return members.sum(values.clone() if members.rank in ranks else torch.zeros_like(values)).div_(len(ranks))

    def _whole_state(self) -> dict[str, Any]:
        return {"model": self._model_tensors(), "optimizer": self._local_optimizer().state_dict()}

    def _take_whole_state(self, state: dict[str, Any], with_rates: bool) -> None:
        """An agent that counts up to the others' step keeps its own rates, as its scheduler does so too."""
        for tensor, values in zip(self._model_tensors(), state["model"], strict=False):
            tensor.data.copy_(values)  # a graph may await its backward pass
        local, theirs = self._local_optimizer(), state["optimizer"]
        groups = local.state_dict()["param_groups"]
        if with_rates:
            groups = [own | other for own, other in zip(groups, theirs["param_groups"], strict=True)]
        local.load_state_dict({**theirs, "param_groups": groups})

    def _local_optimizer(self) -> Optimizer:
        local = self.optimizer
        while isinstance(local, Surviving):
            local = local.optimizer
        return local

    def _parameters_checksum(self) -> int:
        return hash(tuple(checksums(self._flat.params)))

    @contextlib.contextmanager
    def _own_values(self) -> Iterator[None]:
        """Inside `solution()`, have the parameters hold their own values for the block."""
        if not self._set_aside:
            yield
            return
        with self._flat.holding(self._set_aside[0]):
            try:
                yield
            finally:
                self._set_aside[0].copy_(self._flat.values())


def _holders(reports: Sequence[_Report], sides: list[list[int]]) -> list[list[int]]:
    """The ranks whose state counts, by side. One that was loaded counts only if it is further than the run."""
    running = [[r for r in side if reports[r].has_state and not reports[r].was_loaded] for side in sides]
    running = [side for side in running if side]
    loaded = {rank: report.steps for rank, report in enumerate(reports) if report.was_loaded}
    if loaded and (not running or max(loaded.values()) > max(reports[rank].steps for rank in running[0])):
        return [[rank for rank, steps in loaded.items() if steps == max(loaded.values())]]
    return running or [sides[0][:1]]


def _are_equal(first: _Report, second: _Report) -> bool:
    return (first.exchanges, first.checksum) == (second.exchanges, second.checksum)
