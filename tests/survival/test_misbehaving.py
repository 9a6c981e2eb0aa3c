"""An agent that fails, or sends what no torchdec sends, while the others train on."""

import errno
import signal
from pathlib import Path
from unittest import mock

import pytest
import torch

import torchdec
from tests.survival.crew import Board, Crew
from tests.survival.test_faults import step, tracking
from torchdec._links import control
from torchdec.network.membership import monitor
from torchdec.network.transport.elastic_group import ElasticGroup


class Hub(Crew):
    """Only agent 0 takes calls."""

    def environment(self, agent):
        return super().environment(agent) | {"TORCHDEC_PEERS": f"127.0.0.1:{self.ports[0]},-,-"}


def fails_once(agent, error, min_agents):
    (x, optimizer), board = tracking(min_agents=min_agents), Board()
    while optimizer.steps < board.last_step:
        step(x, optimizer, board)
        if agent == 0 and optimizer.steps >= 5 and not Path("failed").exists():
            Path("failed").touch()
            if error is torchdec.InputError:
                with optimizer.network.session.setup.refusing_together():
                    raise error("its table is short")
            raise error
    return optimizer.network.session.refusals()


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "full"), torchdec.InputError])
def test_an_agent_that_fails_passes_bytes_on_until_the_others_have_finished(error):
    with Hub(3, fails_once, error, 2).start() as crew:
        hub = crew.processes.pop(0)  # whose failure is expected
        crew.callback(hub.kill)
        crew.until(lambda: "agent 0 has failed, and stays" in crew.log(0), seconds=30)
        crew.until_at_optimum([1, 2])
        crew.end_soon(100)
        assert crew.results() == [{0: "its table is short"} if error is torchdec.InputError else {}] * 2
        hub.join(30)
        assert hub.exitcode == 1


@pytest.mark.parametrize(("error", "min_agents"), [(OSError, 3), (SystemExit(128 + signal.SIGTERM), 2)])
def test_it_makes_way_for_its_restart_if_they_wait_for_it_or_it_was_told_to_stop(error, min_agents):
    with Hub(3, fails_once, error, min_agents).start() as crew:
        hub = crew.processes.pop(0)
        crew.callback(hub.kill)
        hub.join(60)
        assert hub.exitcode
        crew.start(0).until_stepping([0, 1, 2])


def garbles(agent):
    """Agent 2 announces an endless attachment, and later names an agent that is not listed."""
    (x, optimizer), board = tracking(patience=3), Board()
    mailbox, encode = optimizer.network.session._monitor.mailbox, monitor.encode
    for _ in range(5):
        step(x, optimizer, board)
    if agent == 2:
        mailbox._send(control.Piece(0, (2**60).to_bytes(8, "big") + bytes(1000)))
    while True:
        if agent == 2 and Path("garble").exists():
            monitor.encode = lambda status: encode(status).replace(b'"finished":[]', b'"finished":[99]')
        step(x, optimizer, board)


def test_an_endless_attachment_is_ignored_and_an_agent_with_an_impossible_status_is_dropped():
    with Crew(3, garbles).start() as crew:
        crew.until(lambda: f"agent 2 announced a message of {2**60:,} bytes" in crew.log(0), seconds=30)
        crew.until_stepping([0, 1, 2])
        Path("garble").touch()
        crew.until_at_optimum([0, 1])
        assert "agent 0 ignores agent 2" in crew.log(0) and "Traceback" not in crew.log(0)


def announces_too_much(agent):
    members, exchange = torchdec.Network(patience=5).members, ElasticGroup._exchange

    def lying(group, own, *rest):
        return exchange(group, own and (2**50).to_bytes(8, "big") + own[8:], *rest)

    with mock.patch.object(ElasticGroup, "_exchange", lying if agent else exchange):
        try:
            members.gather("a word")
        except torchdec.NetworkError as error:
            return str(error)


def test_no_room_is_made_for_a_gathered_value_of_impossible_length():
    with Crew(2, announces_too_much).start() as crew:
        assert crew.results(0)[0].startswith(f"agent 1 announced a message of {2**50:,} bytes")


def logs_by_the_runs_steps(agent):
    x, board = torch.zeros(2, requires_grad=True), Board()
    optimizer = torchdec.LocalSteps(torch.optim.SGD([x], 0.1), torchdec.Network("pairs", patience=1), period=3)
    while True:
        x.grad = x.detach() - agent
        optimizer.step()
        torchdec.log(optimizer)
        board.show(optimizer)


def test_a_loop_that_goes_by_the_runs_steps_is_not_told_to_do_so_after_faults():
    with Crew(3, logs_by_the_runs_steps).start() as crew:
        crew.until_stepping([0, 1, 2])
        crew.kill(2)
        crew.until_stepping([0, 1])
        crew.start(2).until_stepping([0, 1, 2])
        crew.signal(0)
        crew.until_stepping([1, 2])
        crew.signal(0, signal.SIGCONT)
        crew.until_stepping([0, 1, 2])
        assert not any("left live agents out" in crew.log(agent) for agent in crew.agents)
