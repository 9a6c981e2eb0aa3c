"""`Network`: the agents, their graph, and where they run."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from torchdec._utils.devices import check_device
from torchdec._utils.errors import InputError, integer, number, switch
from torchdec._utils.limits import MAX_AGENTS, MAX_TIMEOUT_SECONDS
from torchdec.network.membership.elastic import Change, Company, Participant, company_of
from torchdec.network.membership.identity import Identity, identity_of
from torchdec.network.membership.membership import Rules
from torchdec.network.membership.setup import SetUp
from torchdec.network.membership.setup_log import as_text, from_text
from torchdec.network.mixing.channel import Channel, Traffic
from torchdec.network.mixing.exact_mean import ExactMean
from torchdec.network.mixing.polynomial import polynomial
from torchdec.network.transport.errors import ContactLost
from torchdec.network.transport.members import Members
from torchdec.network.transport.torchrun import default_group, select_gpu, timeout_seconds
from torchdec.topology.internal import among, as_topology, gap_in

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

T = TypeVar("T")

# An average that is taken before the first step is kept for agents that start later, within these limits.
_MOST_RECORDED_BYTES = 2**20
_MOST_RECORDED = 64


class Network:
    """Agents that talk to their neighbours in a graph, in one process or in many.

    It uses the running process group, or starts one under torchrun. With neither, all agents live in this
    process. All processes must create it, and call its methods, together.

    With `peers`, each process is one agent, and the run goes on when agents die, freeze, leave or come back.

    Args:
        topology: A name such as "ring", a networkx graph or digraph, a square mixing matrix, or a
            `torchdec.topology.Topology`.
        agents: The number of agents in all. With it, every tensor has a leading axis of
            `len(local_agents)`. Without it, a process is one agent and tensors have their ordinary shapes.
        group: The process group to use instead of the default one.
        timeout: How long to wait for another agent, in seconds or as a timedelta.
        peers: "host:port" of every agent, as a list or joined by commas; by default TORCHDEC_PEERS.
        agent: This process's place among the peers, from 0; by default TORCHDEC_AGENT.
        secret: A long, random text that all agents have; by default TORCHDEC_SECRET.
        min_agents: Fewer live agents than this wait for the others. By default it is more than half.
        patience: The seconds of silence after which a peer counts as lost. One that computes is not silent.
        bridge: Whether to add links where lost agents leave your own graph in parts, instead of waiting.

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
        topology: Any = "ring",
        *,
        agents: int | None = None,
        group: ProcessGroup | None = None,
        timeout: float | timedelta = 300.0,
        peers: str | Sequence[str] | None = None,
        agent: int | None = None,
        secret: str | None = None,
        min_agents: int | None = None,
        patience: float = 2.0,
        bridge: bool = False,
    ) -> None:
        rules = rules_of(min_agents, patience, timeout)
        if agents is not None:
            agents = integer("agents", agents, most=MAX_AGENTS)
        if isinstance(group, int):
            raise InputError("this process is not a member of the given group")
        #: Whether tensors have a leading axis of local agents.
        self.stacked = agents is not None
        self.traffic = Traffic()
        #: What `torchdec.auto` last chose for each method, and from what.
        self.choices: dict[type, Any] = {}
        self._bridge = switch("bridge", bridge)
        self._channels: dict[tuple[torch.Size, torch.dtype, torch.device], Channel] = {}
        self._mixes = self._talking_from = 0
        self._gpus_checked = False
        self.company: Company | None = None
        identity = identity_of(peers, agent, secret)
        if identity is None:
            self.members = Members(default_group(rules.timeout) if group is None else group, agents, rules.timeout)
            self.agents: int = self.members.agents
            self.local_agents: range = self.members.local
            if self.members.size > 1 and not self.members.backend(torch.device("cpu")):
                self.members.check_gpus()  # set-up itself will use them
            with self.members.refusing_together():
                #: The topology of all agents, alive or not.
                self.whole = self.topology = as_topology(topology, self.agents)
            if self.members.size > 1:
                self.members.require_same({"agents": agents, "the topology": self.topology.fingerprint()})
            return
        self.agents = len(identity.addresses)
        self.local_agents = range(identity.agent, identity.agent + 1)
        if group is not None or agents not in (None, self.agents):
            raise InputError(
                f"with peers (TORCHDEC_PEERS), each of the {self.agents} listed processes is one agent, and they form "
                f"their own groups; leave out {'group' if group is not None else f'agents={agents}'}"
            )
        self.whole = self.topology = as_topology(topology, self.agents)
        self.company = _company(identity, rules)
        self.members = self.company.alone
        settings = {"agents": agents, "the topology": self.whole.fingerprint(), "bridge": self._bridge}
        self.company.admit({**settings, "min_agents": rules.min_agents, "patience": rules.patience})
        self._participant = Participant(self._regroup, lambda: (self._mixes, self._talking_from), self.obstacle)
        self.company.join(self._participant)

    @property
    def live_agents(self) -> list[int]:
        """The sorted numbers of the agents that now take part."""
        return list(self.members.live)

    @torch.inference_mode(False)  # the buffers that it makes outlive the call
    def mix(self, x: Tensor, rounds: int = 1, acceleration: str | None = None) -> Tensor:
        """A new tensor: x after `rounds` exchanges with the neighbours.

        `acceleration` is None, "fastmix" or "chebyshev". On a time-varying graph each round takes the next
        matrix. The sum over the agents is kept; where rows do not sum to 1, their shares of it differ.
        """
        rows = self._rows(x)
        all_rounds = polynomial(self.topology, rounds, acceleration)
        if self.company is None or self.company.is_in_turn(self._participant):
            for part in [all_rounds] if self.whole.fixed else [polynomial(self.topology)] * rounds:
                with contextlib.nullcontext() if self.company is None else self.company.stepping(self._participant):
                    channel = self._channel_for(rows) if self._mixes >= self._talking_from else None
                    if channel is not None:
                        channel.mix(rows, part, self._mixes)
                    self._mixes += 1
        return rows.view(x.shape).to(x.dtype)

    def average(self, x: Tensor) -> Tensor:
        """A new tensor shaped as x, in which every agent holds the exact mean. It is not counted as traffic."""
        rows, company = self._rows(x), self.company
        self.check_device(rows.device)
        is_set_up = company is not None and not company.has_stepped and company.recorded < _MOST_RECORDED
        if is_set_up and rows.nbytes <= _MOST_RECORDED_BYTES:
            mean = from_text(self.agree("an average", lambda members: as_text(members.mean(rows))), rows[0])
        else:
            mean = self.meet(f"average() of {rows.shape[1]} {rows.dtype}", lambda members: members.mean(rows))
        return rows.copy_(mean).view(x.shape).to(x.dtype)

    def __repr__(self) -> str:
        return f"Network(agents={self.agents}, local_agents={self.local_agents})"

    def meet(self, kind: str, collective: Callable[[Members], T]) -> T:
        """Internal: hold a collective. With peers it is held again after a fault, so it must change nothing."""
        if self.company is None:
            return collective(self.members)

        def telling(members: Members) -> T:
            assert self.company is not None
            if members.size < self.members.size - len(set(self.company.finished()) & set(self.members.live)):
                self.company.say_once(
                    f"agent {self.company.agent}: {kind} has left out live agents that did not call it at the same "
                    "step, as after a fault; call it by optimizer.steps, not by a count of your own"
                )
            return collective(members)

        return self.company.meet(kind, telling)

    def agree(self, kind: str, collective: Callable[[Members], Any]) -> Any:
        """Internal: as `meet`, for the set-up. Agents that start later read the result, which must suit JSON."""
        if self.company is None or self.company.is_driven:
            return collective(self.members)
        return self.company.agree(kind, collective)

    def admit(self, settings: Mapping[str, Any], then: Callable[[Members], None]) -> bool:
        """Internal: refuse an optimizer whose settings differ, and return whether this agent took part in `then`."""
        if self.company is not None:
            return self.company.admit(settings, then)
        if self.members.size > 1:
            self.members.require_same(settings)
        then(self.members)
        return True

    @property
    def set_up(self) -> Members:
        """Internal: all agents, for collectives that are held once in a run."""
        return self.members if self.company is None else SetUp(self.company)

    @contextlib.contextmanager
    def apart(self) -> Iterator[None]:
        """Internal: with peers, nothing in the block talks. What it builds is connected by the next regrouping."""
        members = self.members
        if self.company is not None:
            self.members = self.company.alone
        try:
            yield
        finally:
            self.members = members

    def obstacle(self, live: list[int]) -> str | None:
        """Internal: why the graph cannot be rebuilt over these agents, if it cannot."""
        return None if self._bridge else gap_in(self.whole, live)

    def simulate(self, live: list[int]) -> None:
        """Internal: go on with these agents alone, in one process. Models and optimizers must be built anew."""
        self._enter(Members(None, len(live), self.members.timeout.total_seconds(), live=live))

    def open_channel(self, like: Tensor, **options: Any) -> Channel:
        """Internal: a channel for tensors like this one. All processes open theirs in one order."""
        return Channel(self.topology, self.members, self.traffic, like, **options)

    def open_mean(self, like: Tensor) -> ExactMean:
        """Internal: an exact mean over the graph's links, opened as a channel is."""
        return ExactMean(self.topology, self.members, self.traffic, like)

    def check_device(self, device: torch.device) -> None:
        """Internal: refuse a device that the agents cannot use. All processes call this together."""
        check_device(device)
        if device.type == "cuda" and not self._gpus_checked and self.company is None:
            self.members.check_gpus()
            self._gpus_checked = True

    def check_axis(self, tensor: Tensor, what: str) -> None:
        """Internal: refuse a tensor that lacks the axis of local agents."""
        if self.stacked and tensor.shape[:1] != (len(self.members.local),):
            raise InputError(
                f"with agents={self.agents}, {what} needs a leading axis of {len(self.local_agents)}, one entry "
                f"for each agent in this process, but has shape {tuple(tensor.shape)}; "
                "torchdec.replicate(model, network) gives a model that axis"
            )

    def _enter(self, members: Members) -> None:
        self.members, self.topology = members, among(self.whole, members.live, bridge=self._bridge)
        self._channels.clear()

    def _regroup(self, change: Change) -> None:
        counts = change.members.gather([self._mixes, vars(self.traffic)])
        self._talking_from = max(counts[rank][0] for rank in change.sides[0])
        if change.jumps:
            self._mixes = self._talking_from
        vars(self.traffic).update(max((traffic for _, traffic in counts), key=lambda traffic: traffic["rounds"]))
        self._enter(change.members)

    def _channel_for(self, rows: Tensor) -> Channel | None:
        """None if contact is lost while it is opened."""
        kind = rows.shape, rows.dtype, rows.device
        if kind not in self._channels:
            self.check_device(rows.device)
            try:
                self.members.require_same({"the tensor to mix": f"{rows.shape[1]} numbers of {rows.dtype}"})
                self._channels[kind] = self.open_channel(rows, ahead=False)
            except ContactLost as error:
                self.members.give_up(error)
        return self._channels.get(kind)

    def _rows(self, x: Tensor) -> Tensor:
        """A copy of x as [local agents, size], in at least float32."""
        if not (isinstance(x, Tensor) and x.is_floating_point()):
            raise InputError(f"only floating-point tensors can be mixed, got {getattr(x, 'dtype', type(x))}")
        self.check_axis(x, "a tensor")
        dtype = torch.promote_types(x.dtype, torch.float32)
        return x.detach().to(dtype, copy=True).contiguous().view(len(self.members.local), -1)


def rules_of(min_agents: int | None, patience: float, timeout: float | timedelta) -> Rules:
    return Rules(
        None if min_agents is None else integer("min_agents", min_agents, most=MAX_AGENTS),
        number("patience", patience, least=0.05, most=MAX_TIMEOUT_SECONDS),
        timeout_seconds(timeout),
    )


def launched(rules: Rules) -> Members:
    """The processes of this launch, before any agents are spread over them."""
    identity = identity_of(None, None, None)
    if identity is None:
        return Members(default_group(rules.timeout), None, rules.timeout)
    return SetUp(_company(identity, rules))


def _company(identity: Identity, rules: Rules) -> Company:
    if (rules.min_agents or 0) > len(identity.addresses):
        raise InputError(f"min_agents={rules.min_agents} is more than the {len(identity.addresses)} listed peers")
    if "LOCAL_RANK" in os.environ and torch.cuda.is_available():
        select_gpu()
    return company_of(identity, rules)
