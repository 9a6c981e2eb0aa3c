"""`Network`: the agents, their graph, and where they run."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from torchdec._links.identity import FilePath, Identity, identity_of
from torchdec._utils.devices import check_device
from torchdec._utils.errors import InputError, integer, switch
from torchdec._utils.limits import MAX_AGENTS
from torchdec.network.membership.requirements import check_platform
from torchdec.network.membership.rules import Rules
from torchdec.network.membership.session import Change, Participant, Session, StepCount
from torchdec.network.mixing.channel import Channel, Traffic
from torchdec.network.mixing.exact_mean import ExactMean
from torchdec.network.mixing.lean_mean import LeanMean
from torchdec.network.mixing.polynomial import Polynomial, polynomial
from torchdec.network.pace import Pace
from torchdec.network.shares import Weighting
from torchdec.network.transport.errors import ContactLost
from torchdec.network.transport.members import Members
from torchdec.network.transport.torchrun import default_group
from torchdec.topology import Topology
from torchdec.topology.internal import among, as_topology, disconnection_of

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

T = TypeVar("T")


@dataclass
class _MixCount(StepCount):
    """The calls of `mix`, and the turn of a time-varying graph."""

    turn: int = 0


class Network:
    """Agents that talk to their neighbours in a graph, in one process or in many.

    It uses the running process group, or starts one under torchrun. With neither, all agents live
    in this process. All processes must create it, and call its methods, together.

    With `peers` or `sites`, each process is one agent, the links between hosts are encrypted, and
    the run goes on when agents die, freeze, leave or come back. All networks of a process then
    share `timeout`, `min_agents` and `patience`.

    Args:
        topology: A name such as "ring", a networkx graph or digraph, a square mixing matrix, or a
            `torchdec.topology.Topology`.
        agents: The number of agents in all. With it, every tensor has a leading axis of
            `len(local_agents)`. Without it, a process is one agent, with ordinary tensors.
        group: The process group to use instead of the default one.
        timeout: How long to wait for another agent, in seconds or as a timedelta.
        peers: "host:port" of every agent, as a list or joined by commas; by default TORCHDEC_PEERS.
            An entry of "-" is an agent that takes no calls.
        agent: This process's place among the peers, from 0; by default TORCHDEC_AGENT.
        secret: A long, random text that all agents have; by default TORCHDEC_SECRET.
        sites: In place of those three, a file of named sites with keys; by default TORCHDEC_SITES.
        key: The file with this site's private key; by default TORCHDEC_KEY.
        listen: The "host:port" to listen on, if not the listed one; by default TORCHDEC_LISTEN.
        min_agents: Fewer live agents than this wait for the others; by default more than half.
        patience: The seconds of silence after which a peer is lost. One that computes still answers.
        bridge: Whether to add links where a loss cuts your own graph apart, instead of waiting.

    Attributes:
        agents: The number of agents in all.
        local_agents: The range of those in this process.
        topology: The `Topology`, of the live agents.
        traffic: The `rounds` and `bytes_sent` so far.

    Example:
        >>> network = Network("complete", agents=2)
        >>> network.mix(torch.tensor([0.0, 4.0]))
        tensor([2., 2.])
    """

    def __init__(
        self,
        topology: object = "ring",
        *,
        agents: int | None = None,
        group: ProcessGroup | None = None,
        timeout: float | timedelta = 300.0,
        peers: str | Sequence[str] | None = None,
        agent: int | None = None,
        secret: str | None = None,
        sites: FilePath | None = None,
        key: FilePath | None = None,
        listen: str | None = None,
        min_agents: int | None = None,
        patience: float = 2.0,
        bridge: bool = False,
    ) -> None:
        rules = Rules.checked(min_agents, patience, timeout)
        if agents is not None:
            agents = integer("agents", agents, most=MAX_AGENTS)
        if isinstance(group, int):
            raise InputError("this process is not a member of the given group")
        self._bridge = switch("bridge", bridge)
        identity = identity_of(peers, agent, secret, sites=sites, key=key, listen=listen)
        self.session = open_session(rules, identity, group, agents)
        #: Those that take part now.
        self.members = self.session.unjoined
        everyone = self.session.setup
        self.agents: int = everyone.agents
        self.local_agents: range = everyone.local
        #: Whether tensors have a leading axis of local agents.
        self.stacked = agents is not None
        self.traffic = Traffic()
        self.pace = Pace(self.members)
        #: What `torchdec.auto` last chose for each method, and from what.
        self.choices: dict[type, object] = {}
        self._channels: dict[tuple[torch.Size, torch.dtype, torch.device], Channel] = {}
        self._counts = _MixCount()
        self._gpus_checked = False
        if self.members.size > 1 and not self.members.backend(torch.device("cpu")):
            self.members.check_gpus()  # set-up itself will use them
        with everyone.refusing_together():
            #: The topology of all agents, alive or not.
            self.whole = self.topology = as_topology(topology, self.agents)
        #: Says why the graph cannot be rebuilt over some agents, if it cannot.
        self.obstacle = partial(_obstacle, self.whole, self._bridge)
        fingerprint = self.whole.fingerprint() if everyone.size > 1 else None
        settings = {"agents": agents, "the topology": fingerprint, "bridge": self._bridge}
        self.session.admit(settings | {"min_agents": rules.min_agents, "patience": rules.patience})
        self._participant = Participant(self._regroup, self._counts, self.obstacle)
        announce = partial(self.session.join, self._participant)
        self.weighting = Weighting(self.members, (self.agents, self.local_agents), announce)
        self._participant.note = partial(_note, self._counts, self.traffic, self.weighting.note)
        self.session.join(self._participant)

    @property
    def live_agents(self) -> list[int]:
        """The sorted numbers of the agents that now take part."""
        return list(self.members.live)

    @torch.inference_mode(False)  # the buffers that it makes outlive the call
    def mix(self, x: Tensor, rounds: int = 1, acceleration: str | None = None) -> Tensor:
        """A new tensor: x after `rounds` exchanges with the neighbours.

        `acceleration` is None, "fastmix" or "chebyshev". On a time-varying graph each round takes
        the next matrix. The agents' sum is kept; where rows do not sum to 1, their shares differ.
        """
        rows = self._rows(x)
        all_rounds = polynomial(self.topology, rounds, acceleration)
        turns = [all_rounds] if self.whole.fixed else [polynomial(self.topology)] * rounds
        self.session.step(self._participant, partial(self._mix, rows, turns))
        return rows.view(x.shape).to(x.dtype)

    def average(self, x: Tensor) -> Tensor:
        """A new tensor shaped as x, with the exact mean on every agent. It is not traffic."""
        rows = self._rows(x)
        self.check_device(rows.device)
        return rows.copy_(self.session.mean(rows)).view(x.shape).to(x.dtype)

    def __repr__(self) -> str:
        return f"Network(agents={self.agents}, local_agents={self.local_agents})"

    def agree(self, kind: str, collective: Callable[[Members], T]) -> T:
        """Internal: a collective that is held once in a run, as by `Session.agree`."""
        return self.session.agree(kind, collective)

    @contextlib.contextmanager
    def unjoined(self) -> Iterator[None]:
        """Internal: a block that builds what `Session.join` is to connect."""
        members, self.members = self.members, self.session.unjoined
        try:
            yield
        finally:
            self.members = members

    def simulate(self, live: list[int]) -> None:
        """Internal: go on with these agents alone. Models and optimizers must be built anew."""
        self._enter(self.session.simulate(live))

    def open_channel(
        self, like: Tensor, vectors: int = 1, message_dtype: torch.dtype | None = None, bits: int | None = None
    ) -> Channel:
        """Internal: a channel for tensors like this one. All processes open theirs in one order."""
        shared = self.topology, self.members, self.traffic
        return Channel(*shared, like, vectors=vectors, message_dtype=message_dtype, bits=bits)

    def open_mean(self, like: Tensor, uncounted: int = 0) -> ExactMean:
        """Internal: an exact mean over the graph's links, opened as a channel is."""
        return ExactMean(self.topology, self.members, self.traffic, like, uncounted)

    def open_lean_mean(self, like: Tensor, bits: int | None) -> LeanMean:
        """Internal: as `open_mean`, for whole models."""
        return LeanMean(self.topology, self.members, self.traffic, like, bits)

    def check_device(self, device: torch.device) -> None:
        """Internal: refuse a device that the agents cannot use. A collective."""
        check_device(device)
        if device.type == "cuda" and not self._gpus_checked:
            self.members.check_gpus()
            self._gpus_checked = True

    def check_axis(self, tensor: Tensor, what: str) -> None:
        """Internal: refuse a tensor that lacks the axis of local agents."""
        if self.stacked and tensor.shape[:1] != (len(self.members.local),):
            raise InputError(
                f"with agents={self.agents}, {what} needs a leading axis of "
                f"{len(self.local_agents)}, one entry for each agent in this process, but has shape "
                f"{tuple(tensor.shape)}; torchdec.replicate(model, network) gives a model that axis"
            )

    def _enter(self, members: Members, rows: Sequence[list[int]] = ()) -> None:
        self.members = members
        self.topology = among(self.whole, members.live, bridge=self._bridge)
        self._channels.clear()
        self.pace.begin(members)
        self.weighting.begin(members, rows)

    def _regroup(self, change: Change) -> None:
        counts = self._counts
        counts.resumes_at, counts.turn = max(change.notes[rank][:2] for rank in change.sides[0])
        if change.jumps:
            counts.steps = counts.resumes_at
        self.traffic.rounds, self.traffic.bytes_sent = max(note[2:4] for note in change.notes)
        self._enter(change.members, [note[4:] for note in change.notes])

    def _mix(self, rows: Tensor, turns: list[Polynomial]) -> None:
        if self._counts.steps >= self._counts.resumes_at and (channel := self._channel_for(rows)):
            for part in turns:
                channel.mix(rows, part, self._counts.turn)
                self._counts.turn += 1
        self._counts.steps += 1

    def _channel_for(self, rows: Tensor) -> Channel | None:
        """None if contact is lost while it is opened."""
        kind = rows.shape, rows.dtype, rows.device
        if kind not in self._channels:
            self.check_device(rows.device)
            try:
                members = self.members
                members.require_same({"the tensor to mix": f"{rows.shape[1]} numbers of {rows.dtype}"})
                self._channels[kind] = Channel(self.topology, members, self.traffic, rows, ahead=False)
            except ContactLost as error:
                self.members.lose_contact(error)
        return self._channels.get(kind)

    def _rows(self, x: Tensor) -> Tensor:
        """A copy of x as [local agents, size], in at least float32."""
        if not (isinstance(x, Tensor) and x.is_floating_point()):
            raise InputError(f"only floating-point tensors can be mixed, got {getattr(x, 'dtype', type(x))}")
        self.check_axis(x, "a tensor")
        dtype = torch.promote_types(x.dtype, torch.float32)
        return x.detach().to(dtype, copy=True).contiguous().view(len(self.members.local), -1)


def open_session(
    rules: Rules, identity: Identity | None, group: ProcessGroup | None = None, agents: int | None = None
) -> Session:
    """An elastic session for an agent with peers, and else one with fixed members."""
    if identity is None:
        return Session(Members(group or default_group(rules.timeout), agents, rules.timeout))
    check_platform("a run with peers (TORCHDEC_PEERS) or sites")
    directory = identity.directory
    if directory.sites[directory.own].is_relay:
        raise InputError(f"{directory.name_of(directory.own)} is listed as one that holds no data; run torchdec-relay")
    if group is not None or agents not in (None, directory.agents):
        raise InputError(
            f"with peers (TORCHDEC_PEERS) or sites, each of the {directory.agents} listed processes is "
            f"one agent, and they form their own groups; leave out {'group' if group else f'agents={agents}'}"
        )
    from torchdec.network.membership.elastic import shared_session  # which needs torch.distributed

    return shared_session(identity, rules)


def launched(rules: Rules) -> Session:
    """The session of this launch, before any agents are spread over its processes."""
    return open_session(rules, identity_of())


def _note(counts: _MixCount, traffic: Traffic, rows: list[int]) -> list[int]:
    return [counts.steps, counts.turn, traffic.rounds, traffic.bytes_sent, *rows]


def _obstacle(whole: Topology, bridge: bool, live: list[int]) -> str | None:
    return None if bridge else disconnection_of(whole, live)
