"""Scripts with peers through freezes, leavings, refusals and faults at bad moments, with real processes."""

import gc
import itertools
import os
import signal
import socket
import threading
import time
from pathlib import Path
from unittest import mock

import networkx as nx
import numpy as np
import pytest
import torch
from torch.optim import SGD, Adam

import torchdec
from tests.survival.crew import FEATURES, PATIENCE, SECRET, Board, Crew, losses, optimum
from torchdec.network.mixing.exact_mean import Round
from torchdec.network.transport.elastic_group import ElasticGroup
from torchdec.network.transport.point_to_point import _Tagged
from torchdec.optim.core.recovery import Recovery


def tracking(graph="ring", lr=0.3, **options):
    x = torch.zeros(FEATURES, dtype=torch.float64, requires_grad=True)
    return x, torchdec.GradientTracking(SGD([x], lr), torchdec.Network(graph, **{"patience": PATIENCE} | options))


def step(x, optimizer, board):
    optimizer.zero_grad()
    losses(x, optimizer.network.local_agents[0]).mean().backward()
    optimizer.step()
    board.show(optimizer, x)


def plain(agent, options=None):
    (x, optimizer), board, steps = tracking(**options or {}), Board(), []
    while optimizer.steps < board.last_step:
        step(x, optimizer, board)
        steps.append(optimizer.steps)
    return steps


def freezes_in_a_large_message(agent):
    model, board = torch.nn.Linear(2000, 2000), Board()
    optimizer = torchdec.Gossip(SGD(model.parameters(), 0.1), torchdec.Network("ring", patience=PATIENCE))
    start = _Tagged.start

    def then_freeze(*arguments):
        start(*arguments)
        if agent == 1 and optimizer.steps == 5:
            os.kill(os.getpid(), signal.SIGSTOP)

    with mock.patch.object(_Tagged, "start", then_freeze):
        while True:
            model(torch.ones(2000)).sum().backward()
            optimizer.step()
            board.show(optimizer)


def test_a_freeze_in_the_middle_of_a_message_is_outlived_although_gloo_cannot_end_that_wait():
    with Crew(3, freezes_in_a_large_message).start() as crew:
        crew.until_stepping([0, 2])
        crew.signal(1, signal.SIGCONT)
        crew.until_stepping([0, 1, 2])


def with_adam(agent):
    model, board = torch.nn.Sequential(torch.nn.Conv2d(2, 3, 2), torch.nn.BatchNorm2d(3)), Board()
    model.to(memory_format=torch.channels_last)[0].bias.requires_grad_(False)
    local = Adam([p for p in model.parameters() if p.requires_grad], 0.1, fused=True)
    optimizer = torchdec.LowRank(local, torchdec.Network("pairs", patience=PATIENCE), model=model)
    began = optimizer.steps, int(model[1].num_batches_tracked)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.99)
    if Path("stale.pt").exists():  # as a script that resumes by itself would
        model.load_state_dict(torch.load("stale.pt"))
    while optimizer.steps < board.last_step:
        optimizer.zero_grad()
        model(torch.randn(4, 2, 3, 3)).sin().sum().backward()
        optimizer.step()
        scheduler.step()
        board.show(optimizer)
        if optimizer.steps == 3 and agent == 0:
            torch.save(model.state_dict(), "stale.pt")
    moments = [local.state[p]["exp_avg_sq"] for p in local.param_groups[0]["params"]]
    return began, [*model.parameters(), *moments], optimizer.param_groups[0]["lr"]


def test_a_restarted_agent_gets_model_moments_buffers_rate_and_step_whatever_it_loads_itself():
    with Crew(3, with_adam).start() as crew:
        crew.until_stepping([0, 1, 2], 20)
        crew.kill(0)
        crew.until_stepping([1, 2], 20)
        crew.start(0)
        crew.until_stepping([0, 1, 2])
        crew.end_soon(60)
        ((step, batches), ours, rate), (_, theirs, their_rate), _ = crew.results(0, 1, 2)
    assert step >= 40 and batches >= 35  # a few were only counted
    assert all(torch.equal(a, b) for a, b in zip(ours, theirs, strict=True))
    assert rate == their_rate


def slow(agent):
    (x, optimizer), board = tracking(patience=0.3), Board()
    for k in range(10):
        step(x, optimizer, board)
        if (agent, k) == (1, 3):
            time.sleep(1)
        if (agent, k) == (2, 6):
            sum(range(60_000_000))  # holds the interpreter's lock for about a second
    return optimizer.network.live_agents, optimizer._method_state.start


def test_a_slow_agent_is_not_taken_for_dead():
    with Crew(3, slow).start() as crew:
        assert crew.results() == [([0, 1, 2], (0, None))] * 3


def test_too_few_wait_and_go_on_when_the_others_are_back():
    with Crew(3, plain).start() as crew:
        crew.until_stepping([0, 1, 2], 20)
        crew.signal(0)
        crew.kill(1)
        crew.until(lambda: "in touch with agent 2 only, of 3, and min_agents is 2" in crew.log(2))
        waiting_at = crew.board.steps(2)
        time.sleep(0.3)
        assert crew.board.steps(2) == waiting_at
        crew.start(1)
        crew.until_at_optimum([1, 2])
        crew.signal(0, signal.SIGCONT)
        crew.until_at_optimum([0, 1, 2])
        crew.end_soon(100)
        thawed, _, stayed = crew.results(0, 1, 2)
    assert stayed == list(range(1, len(stayed) + 1))
    assert thawed == sorted(thawed) and len(thawed) < len(stayed)


def test_too_few_fail_after_the_timeout_and_say_why():
    with Crew(2, plain, {"timeout": 2.5}).start() as crew:
        crew.until_stepping([0, 1])
        crew.kill(0)
        assert "(timeout=2.5): it is in touch with agent 1 only, of 2, and min_agents is 2" in crew.outcome(1)


def test_with_min_agents_1_both_sides_go_on_and_merge():
    with Crew(2, plain, {"min_agents": 1}).start() as crew:
        crew.until_stepping([0, 1])
        crew.signal(0)
        crew.until_at_optimum([1])
        crew.signal(1)  # to each side, the other's silence is a cut
        crew.signal(0, signal.SIGCONT)
        crew.until_at_optimum([0])
        crew.signal(1, signal.SIGCONT)
        crew.until_at_optimum([0, 1])
        assert "agent 1 merged" in crew.log(0)
        crew.end_soon(100)
        assert all(steps == sorted(steps) for steps in crew.results())


@pytest.mark.parametrize("bridge", [False, True])
def test_a_users_graph_in_parts_waits_unless_it_may_be_bridged(bridge):
    with Crew(3, plain, {"graph": nx.path_graph(3), "bridge": bridge}).start() as crew:
        crew.until_stepping([0, 1, 2])
        crew.kill(1)
        if bridge:
            crew.until_at_optimum([0, 2])
        else:
            crew.until(lambda: "in 2 parts, and agent 2 cannot exchange with agent 0; set bridge" in crew.log(0))
            assert crew.board.live(0) == [0, 1, 2]
        crew.start(1)
        crew.until_at_optimum([0, 1, 2])


def test_a_wrong_secret_or_setting_is_refused_and_the_run_does_not_notice():
    with Crew(3, plain).start() as crew:
        crew.until_stepping([0, 1, 2])
        crew.kill(2)
        crew.until_stepping([0, 1])
        groups = crew.log(0).count("ends its group")
        assert "is refused: its secret" in crew.start(2, secret="another").outcome(2)
        refusal = crew.start(2, arguments=({"lr": 0.2},)).outcome(2)
        assert "differ in lr of parameter group 0: 0.3 on the running agents, 0.2 on agent 2" in refusal
        crew.until(lambda: "agent 0 refused agent 2: the agents differ in lr" in crew.log(0))
        assert "differ in the topology" in crew.start(2, arguments=({"graph": "star"},)).outcome(2)
        crew.until_stepping([0, 1])
        assert crew.log(0).count("ends its group") == groups
        assert not any(SECRET in crew.log(agent) for agent in crew.agents)


def test_at_the_start_the_odd_one_is_refused_and_the_rest_begin():
    with Crew(3, plain).start(1, 2).start(0, arguments=({"lr": 0.2},)) as crew:
        assert "0.3 on agent 1, 0.2 on agent 0" in crew.outcome(0)
        crew.until_at_optimum([1, 2])


def test_a_run_starts_without_an_agent_that_comes_later():
    with Crew(3, plain, {"timeout": 3}).start(2, 1) as crew:
        crew.until_at_optimum([1, 2])
        crew.start(0)
        crew.until_at_optimum([0, 1, 2])


def runs_out_of_data(agent):
    (x, optimizer), board = tracking(), Board()
    for _ in range((20, 200, 40)[agent]):
        step(x, optimizer, board)
    return optimizer.steps, optimizer.network.live_agents, x.detach().numpy()


def test_agents_that_end_their_scripts_leave_and_do_not_count_as_missing():
    with Crew(3, runs_out_of_data).start() as crew:
        first, last, second = crew.results()
        assert "agent 0 finished" in crew.log(1)
    assert [first[:2], second[:2], last[:2]] == [(20, [0, 1, 2]), (40, [1, 2]), (200, [1])]
    np.testing.assert_allclose(last[2], optimum([1]), atol=1e-8)


def counts_for_itself(agent):
    """An unchanged script, whose collectives come at other steps after a restart."""
    shift = torchdec.Network(patience=PATIENCE).average(torch.tensor(float(agent)))
    (x, optimizer), board = tracking(), Board()
    for k in range(400):
        step(x, optimizer, board)
        while optimizer.steps == 53 and not Path("go").exists():
            time.sleep(0.01)
        if optimizer.steps < 300 and len(optimizer.network.live_agents) < 3:
            time.sleep(0.02)
        if k % 10 == 9:
            torchdec.log(optimizer)
            with optimizer.solution(average=True):
                optimizer.network.average(x)
    return float(shift), x.detach().numpy()


def test_a_restarted_script_that_counts_for_itself_neither_hangs_the_others_nor_trains_on_alone():
    with Crew(3, counts_for_itself).start() as crew:
        crew.until(lambda: crew.board.steps(0) == 53)
        crew.kill(0)
        crew.start(0)
        Path("go").touch()
        for shift, x in crew.results():
            assert shift == 1.0  # the restarted one has read the mean of its set-up
            np.testing.assert_allclose(x, optimum([0, 1, 2]), atol=1e-8)


def dies_inside(agent, where):
    (x, optimizer), board = tracking("star"), Board()
    for _ in range(10):
        step(x, optimizer, board)
    own = x.detach().clone()
    with mock.patch.object(ElasticGroup, "_collective", lambda *_: os._exit(1)) if agent == 0 else torch.no_grad():
        if where == "log":
            return own, torchdec.log(optimizer)["consensus_error"]
        with optimizer.solution(average=where == "solution"):
            found = x.detach().clone() if where == "solution" else optimizer.network.average(x)
    assert torch.equal(x, own)
    return own, found


@pytest.mark.parametrize("where", ["solution", "log", "an average inside solution"])
def test_a_collective_in_which_an_agent_dies_is_held_again_among_the_rest(where):
    with Crew(3, dies_inside, where).start() as crew:
        (first, found), (second, same) = crew.results(1, 2)
    expected = (first - second).norm() / 2 if where == "log" else (first + second) / 2
    assert float((first - second).norm()) > 1e-4
    for value in (found, same):
        torch.testing.assert_close(torch.as_tensor(value, dtype=torch.float64), expected)


def sketched(agent, victim=None):
    """The weights after each of 14 steps. The victim dies in the eleventh, before the last round of its mean."""
    model, network = torch.nn.Linear(40, 30), torchdec.Network("pairs", patience=3)
    torchdec.prox.register(model.weight, torchdec.prox.L1(0.1))
    optimizer, run, rounds = torchdec.LowRank(Adam(model.parameters(), 0.01), network), Round.run, itertools.count(1)

    def dying(*arguments):
        if agent == victim and next(rounds) == 2 * 11:
            while not all(Path(f"done-{other}").exists() for other in (0, 2)):
                time.sleep(0.01)
            os._exit(1)
        run(*arguments)

    found = []
    with mock.patch.object(Round, "run", dying), mock.patch.object(Recovery, "_transfer_replica", None):
        for _ in range(14):
            optimizer.zero_grad()
            model(torch.randn(8, 40)).sin().sum().backward()
            optimizer.step()
            found.append(model.weight.detach().clone())
            if victim and optimizer.steps == 11:
                Path(f"done-{agent}").touch()
    return found


def test_an_agent_that_a_broken_mean_did_not_reach_gets_that_mean_and_not_the_whole_state():
    with Crew(4, sketched).start() as crew:
        undisturbed = crew.results(0, 1, 2, 3)[0]
    with Crew(4, sketched, 3).start() as crew:
        survivors = crew.results(0, 1, 2)
    for found in survivors:
        assert torch.equal(found[10], undisturbed[10]) and not torch.equal(found[10], found[9])
        assert torch.equal(found[13], survivors[0][13]) and not torch.equal(found[13], found[10])


def dies_while_regrouping(agent, method):
    (x, optimizer), board = tracking(), Board()
    if agent == 1:
        mock.patch.object(ElasticGroup, method, lambda *_: os._exit(1)).start()
    while True:
        step(x, optimizer, board)


@pytest.mark.parametrize("method", ["connect", "gather"])
def test_a_second_death_in_the_middle_of_a_regrouping(method):
    with Crew(5, dies_while_regrouping, method).start() as crew:
        crew.until_stepping(range(5))
        crew.kill(0)
        crew.until_at_optimum([2, 3, 4])


def two_optimizers(agent):
    network, board = torchdec.Network(patience=PATIENCE), Board()
    x, y = (torch.zeros(FEATURES, dtype=torch.float64, requires_grad=True) for _ in range(2))
    first, second = torchdec.GradientTracking(SGD([x], 0.3), network), torchdec.FlexATC(SGD([y], 0.3), network, p=0.5)
    for k in itertools.count():
        step(x, first, board)
        if k % 4 == 0:
            second.zero_grad()
            losses(y, agent).mean().backward()
            second.step()
            board.rows[3 + agent, 3:] = y.detach().numpy()
            board.rows[3 + agent, 0] = network.mix(torch.tensor(float(agent)))


def test_a_script_with_two_optimizers_comes_back_into_the_others_turn():
    with Crew(3, two_optimizers).start() as crew:
        for victim in (0, 2, 1):
            crew.until_stepping([0, 1, 2], 10 + victim)
            crew.kill(victim)
            crew.start(victim)
        crew.until_at_optimum([0, 1, 2])
        crew.until(lambda: np.abs(crew.board.rows[3:6, 3:] - optimum([0, 1, 2])).max() < 1e-8)  # the second's
        crew.until(lambda: np.abs(crew.board.rows[3:6, 0] - 1).max() < 1e-6)  # a ring of three mixes to the mean


def resumes(agent, stop):
    x, optimizer = tracking()
    if Path(f"{agent}.pt").exists():
        values, state = torch.load(f"{agent}.pt")
        x.data.copy_(values)
        optimizer.load_state_dict(state)
    while optimizer.steps < stop:
        step(x, optimizer, Board())
    torch.save([x.detach(), optimizer.state_dict()], f"{agent}.pt")
    return x.detach()


def test_states_that_fit_together_resume_exactly_and_others_are_repaired():
    def launch(stop):
        with Crew(3, resumes, stop).start() as crew:
            return torch.stack(crew.results(0, 1, 2))

    unbroken = launch(12)
    for agent in range(3):
        Path(f"{agent}.pt").unlink()
    launch(6)
    assert torch.equal(launch(12), unbroken)
    Path("0.pt").unlink()
    np.testing.assert_allclose(launch(200), np.tile(optimum([0, 1, 2]), (3, 1)), atol=1e-8)


def regroups_often(agent):
    gc.disable()
    (x, optimizer), board, counts = tracking("pairs"), Board(), []
    for k in range(60):
        step(x, optimizer, board)
        if k % 5 == 0 and agent == k % 3:
            optimizer.network.members.lose_contact(RuntimeError("a test"))
        if k in (14, 59):
            optimizer.network.average(x)
            time.sleep(0.3)
            counts.append((len(os.listdir("/proc/self/task")), len(os.listdir("/proc/self/fd"))))
            ends = set(listening())
            optimizer.network.average(x)
    return counts, ends


def listening():
    for descriptor in map(int, os.listdir("/proc/self/fd")):
        if Path(f"/proc/self/fd/{descriptor}").is_socket():
            with socket.socket(fileno=os.dup(descriptor)) as each:
                if each.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
                    yield each.getsockname()


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="reads /proc")
def test_threads_and_sockets_do_not_grow_and_only_the_listed_host_is_listened_on():
    with Crew(3, regroups_often) as crew:
        crew.start(peers=",".join(f"127.0.0.5:{port}" for port in crew.ports))
        for (before, after), ends in crew.results():
            assert after == before
            assert [host for host, _ in ends] == ["127.0.0.5"]  # gloo's; the link process has the listed port


class Own(torchdec.optim.Method):
    def update(self, x, g):
        self.mix(x.sub_(g))


def refusals(agent):
    x, found = torch.zeros(2, requires_grad=True), []
    circle = torchdec.Network(nx.cycle_graph(3, nx.DiGraph))
    for make in (lambda: Own([x], torchdec.Network(), lr=1.0), lambda: torchdec.optim.DSM([x], circle, lr=1.0)):
        with pytest.raises(torchdec.InputError) as caught:
            make()
        found.append(str(caught.value))
    return found


def test_a_method_that_would_not_survive_is_refused_by_name_at_the_start():
    with Crew(3, refusals).start() as crew:
        own, balanced = crew.results()[0]
    assert own.startswith("Own does not support agents that come and go") and "GradientTracking" in own
    assert balanced.startswith("DSM does not support weights that are not doubly stochastic, which this directed")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"peers": "127.0.0.1:1,127.0.0.1", "agent": 0, "secret": "s"}, "must be host:port, got '127.0.0.1'"),
        ({"peers": ["127.0.0.1:1"] * 2, "agent": 0, "secret": "s"}, "stands twice"),
        ({"peers": "127.0.0.1:1", "agent": 1, "secret": "s"}, "from 0 to 0, got 1"),
        ({"peers": "127.0.0.1:1", "secret": "s"}, "TORCHDEC_AGENT must be"),
        ({"peers": "127.0.0.1:1", "agent": 0}, "peers need a secret"),
        ({"agent": 0}, "but no peers"),
        ({"peers": "0.0.0.0:1", "agent": 0, "secret": "s"}, "stands for every interface"),
        ({"peers": "127.0.0.1:1", "agent": 0, "secret": "s", "agents": 8}, "leave out agents=8"),
        ({"peers": "127.0.0.1:1", "agent": 0, "secret": "s", "min_agents": 2}, "more than the 1 listed"),
        ({"patience": 0}, "patience must be"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_opened(options, message):
    with (
        mock.patch.object(socket, "socket", side_effect=AssertionError("a socket")),
        mock.patch.object(threading.Thread, "start", side_effect=AssertionError("a thread")),
        pytest.raises(torchdec.InputError, match=message),
    ):
        torchdec.Network(**options)


def collects_an_optimizer_while_regrouping(agent):
    gc.disable()
    _, dropped = tracking()
    dropped.itself, network = dropped, dropped.network
    del dropped
    gather = ElasticGroup.gather

    def collecting(group, value):
        result = gather(group, value)
        if agent == 1 and isinstance(value, dict) and "participants" in value:
            gc.collect()
        return result

    x = torch.zeros(FEATURES, dtype=torch.float64, requires_grad=True)
    with mock.patch.object(ElasticGroup, "gather", collecting):
        optimizer = torchdec.Gossip(SGD([x], 0.1), network)
    for _ in range(3):
        step(x, optimizer, Board())
    return optimizer.steps, network.live_agents


def test_an_optimizer_that_one_agent_collects_in_the_middle_of_a_regrouping_is_still_carried_over():
    with Crew(
        2,
        collects_an_optimizer_while_regrouping,
    ).start() as crew:
        assert crew.results() == [(3, [0, 1])] * 2
