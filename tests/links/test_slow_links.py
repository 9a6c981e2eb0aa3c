"""`timeout` bounds silence: a slow exchange is completed, and one that stalls is named."""

import contextlib
import socket
import threading
import time
from datetime import timedelta
from pathlib import Path
from unittest import mock

import networkx as nx
import pytest
import torch
from torch.optim import SGD

import torchdec
from tests.links.sites import Named
from tests.support import spawn
from tests.survival.crew import Crew, Failure
from torchdec.network.transport.members import Members

TIMEOUT, RATE = 1.0, 2.5e6
SIZE = 2**20  # float32 numbers, which take 1.7 s at that rate


class OneSlowLink(Named):
    """Of three sites, the last has one link: to the first, through a forwarder of RATE bytes a second."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        listener = self.enter_context(socket.socket())
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16)
        listener.bind(("127.0.0.1", 0))
        listener.listen()
        self.callback(listener.shutdown, socket.SHUT_RDWR)
        threading.Thread(target=self.serve, args=(listener,), daemon=True).start()
        text = "".join(self.lines).replace(f"127.0.0.1:{self.ports[-1]}", "-")
        Path("sites.txt").write_text(text)
        text = text.replace(f"127.0.0.1:{self.ports[1]}", "-")
        Path("afar.txt").write_text(text.replace(f":{self.ports[0]} ", f":{listener.getsockname()[1]} "))

    def environment(self, agent):
        return super().environment(agent) | ({"TORCHDEC_SITES": "afar.txt"} if agent == self.agents[-1] else {})

    def serve(self, listener):
        def forward(source, sink):
            with contextlib.suppress(OSError), source, sink:
                while data := source.recv(2**16):
                    sink.sendall(data)
                    time.sleep(len(data) / RATE)

        with contextlib.suppress(OSError):
            while True:
                caller, called = listener.accept()[0], socket.socket()
                called.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16)
                called.connect_ex(("127.0.0.1", self.ports[0]))
                for ends in ((caller, called), (called, caller)):
                    threading.Thread(target=forward, args=ends, daemon=True).start()


def hurry(network):
    """Only now is the timeout short, so that a busy machine cannot trip it in the set-up."""
    membership = network.session._membership
    membership.rules = type(membership.rules)(membership.rules.min_agents, membership.rules.patience, TIMEOUT)
    network.members.timeout = timedelta(seconds=TIMEOUT)


def exchanges_slowly(agent):
    """Agent 1 has no part in the slow link between 0 and 2, and waits for it in silence."""
    network, found = torchdec.Network(nx.star_graph(2), patience=5, min_agents=3), {}
    xs = {name: torch.zeros(SIZE, requires_grad=True) for name in ("Gossip", "LocalSteps")}
    gossip = torchdec.Gossip(SGD([xs["Gossip"]], 1.0), network, broadcast=False)
    local = torchdec.LocalSteps(SGD([xs["LocalSteps"]], 1.0), network, period=1, outer_momentum=0, broadcast=False)
    network.average(torch.zeros(1))
    hurry(network)
    group = network.members
    for (name, x), optimizer in zip(xs.items(), (gossip, local), strict=True):
        x.grad = torch.full_like(x, -3.0 * agent)
        optimizer.step()
        assert network.members is group, f"{name} gave up its exchange"
        found[name] = x.detach().unique().tolist()
    found["average"] = network.average(torch.full((SIZE,), 3.0 * agent)).unique().tolist()
    found["broadcast"] = group.broadcast(torch.full((SIZE + 9,), float(agent)), root=2).unique().tolist()
    network.average(torch.zeros(1))
    return found, network.members is group, network.topology.matrix().toarray()


def test_exchanges_and_collectives_that_outlast_the_timeout_are_completed():
    with OneSlowLink(3, exchanges_slowly).start() as crew:
        for agent, (found, is_same_group, weights) in enumerate(crew.results()):
            assert is_same_group and "gives up" not in crew.log(agent)
            assert found.pop("Gossip") == pytest.approx([weights[agent] @ [0, 3, 6]])
            assert found == {"LocalSteps": [3.0], "average": [3.0], "broadcast": [2.0]}


def always_late(agent):
    x, network = torch.zeros(2, requires_grad=True), torchdec.Network(timeout=30, patience=5)
    optimizer = torchdec.Gossip(SGD([x], 0.1), network)
    for step in range(9):
        network.members.timeout = timedelta(seconds=0.5 if agent == 0 else 30)
        if agent == 1 and step not in (0, 2):  # the exchange of step 2 makes up for the stall before it
            while not network.members.cut_off:
                time.sleep(0.01)
        x.grad = torch.full((2,), float(agent))
        try:
            optimizer.step()
        except torchdec.NetworkError as error:
            return step, str(error)
    return None


@pytest.mark.parametrize("kind", [Crew, Named])
def test_agents_whose_exchanges_keep_stalling_say_so_and_stop(kind):
    with kind(2, always_late).start() as crew:
        outcome = crew.outcome(0)
        assert outcome and not isinstance(outcome, Failure), outcome
        assert outcome[0] == 5 and "3 exchanges in a row were given up" in outcome[1] and "timeout" in outcome[1]
        assert crew.log(0).count("gives up an exchange") == 4


def test_only_the_first_byte_of_a_large_message_may_keep_its_buffer_for_long():
    from torchdec.network.transport.pieces import InPieces

    posted, message = [], torch.arange(2**19 + 3, dtype=torch.float32)
    InPieces(message, lambda piece: posted.append(mock.Mock(piece=piece)) or posted[-1]).wait(timedelta(seconds=1))
    assert torch.equal(torch.cat([each.piece for each in posted]).view(torch.float32), message)
    waits = [(each.piece.nbytes, each.wait.call_args.args[0].total_seconds()) for each in posted]
    assert waits == [(1, 86_400), (2**20, 300), (2**20, 300), (11, 300)]


def broadcasts(rank):
    members, sizes, collective = torchdec.Network().members, [], Members._collective
    table = (torch.arange(2.0**21 + 2).view(2, -1) * rank).T
    with mock.patch.object(Members, "_collective", lambda *call: sizes.append(call[2].nbytes) or collective(*call)):
        members.broadcast(table, root=1)
    return torch.equal(table.T.flatten(), torch.arange(2.0**21 + 2)), sizes


def test_under_torchrun_the_timeout_bounds_a_piece_of_a_broadcast():
    assert spawn(2, broadcasts) == [(True, [2**22, 2**22, 8])] * 2
