"""What an agent is handed when it comes back, however long that takes."""

import signal
import time
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch.optim import SGD, Adam
from torch.optim import lr_scheduler as schedulers

import torchdec
from tests.support import train
from tests.survival.crew import FEATURES, L2, PATIENCE, Board, Crew, losses

STEPS, EPOCH = 130, 7
EACH_STEP = {
    "cosine": lambda o: schedulers.CosineAnnealingLR(o, STEPS),
    "one cycle": lambda o: schedulers.OneCycleLR(o, 0.1, total_steps=STEPS),
    "cyclic": lambda o: schedulers.CyclicLR(o, 0.01, 0.1, 9, mode="triangular2"),
    "warm restarts": lambda o: schedulers.CosineAnnealingWarmRestarts(o, 10, 2),
    "lambda": lambda o: schedulers.LambdaLR(o, lambda k: 1 / (1 + k)),
    "in sequence": lambda o: schedulers.SequentialLR(
        o, [schedulers.LinearLR(o, total_iters=70), schedulers.MultiStepLR(o, [10, 40])], [70]
    ),
    "chained": lambda o: schedulers.ChainedScheduler([schedulers.StepLR(o, 11), schedulers.PolynomialLR(o, STEPS)]),
}
EACH_EPOCH = {
    "step": lambda o: schedulers.StepLR(o, 2, 0.5),
    "plateau": lambda o: schedulers.ReduceLROnPlateau(o, factor=0.5, patience=1),
}


def noting_rates(name, x):
    """An optimizer, and the list to which each of its steps adds the rate and the momentum."""
    local, used = Adam([x], 0.1) if name == "one cycle" else SGD([x], 0.1, 0.5), []

    def note(optimizer, *_):
        group = optimizer.param_groups[0]
        used.append((group["lr"], group.get("momentum"), group.get("betas")))

    local.register_step_pre_hook(note)
    return local, used


def scheduled(agent, names):
    network, board, runs = torchdec.Network("pairs", min_agents=3, patience=PATIENCE), Board(), {}
    for name in names:
        x = torch.zeros(2, requires_grad=True)
        local, used = noting_rates(name, x)
        optimizer = torchdec.LowRank(local, network)
        runs[name] = x, optimizer, (EACH_STEP | EACH_EPOCH)[name](optimizer), used, {}
    own_count = 0
    while optimizer.steps < STEPS - 1:
        board.show(optimizer)
        board.hold_at(optimizer.steps)
        own_count += 1
        for name, (x, each, scheduler, used, by_step) in runs.items():
            x.grad = x.detach() - agent
            each.step()
            by_step |= {each.steps: used.pop()} if used else {}
            if name in EACH_STEP or own_count % EPOCH == 0:
                scheduler.step(*[1.0] * (name == "plateau"))
    return {name: (x.detach(), by_step) for name, (x, *_, by_step) in runs.items()}


def undisturbed(name):
    local, used = noting_rates(name, torch.zeros(2, requires_grad=True))
    scheduler = (EACH_STEP | EACH_EPOCH)[name](local)
    for step in range(1, STEPS):
        local.step()
        if name in EACH_STEP or step % EPOCH == 0:
            scheduler.step(*[1.0] * (name == "plateau"))
    return dict(enumerate(used, start=1))


@pytest.mark.parametrize(("names", "victims"), [(list(EACH_STEP), [2, 0, 1]), (list(EACH_EPOCH), [2, 0])])
def test_restarted_agents_take_the_runs_rates_and_momenta_from_torchs_schedulers(names, victims):
    with Crew(3, scheduled, names) as crew:
        crew.hold_at(25).start()
        for turn, victim in enumerate(victims, start=2):
            crew.restart_when_held(victim, 25 * turn if turn <= len(victims) else None)
        results = crew.results(0, 1, 2)
        assert not any("drifted" in crew.log(agent) for agent in crew.agents)
    for name in names:
        expected = undisturbed(name)
        for x, used in (result[name] for result in results):
            assert len(used) > 45 and used == {step: expected[step] for step in used}, name
            assert torch.equal(x, results[0][name][0]), name


def with_a_large_state(agent, delay):
    model, board = torch.nn.Linear(2, 1), Board()
    model.register_buffer("frozen", torch.full((2**20,), float(agent)))
    local = SGD(model.parameters(), 0.01)
    optimizer = torchdec.LowRank(local, torchdec.Network("pairs", timeout=4, patience=PATIENCE), model=model)
    if delay == "in collecting":
        local.register_state_dict_pre_hook(lambda _: time.sleep(5))
    else:  # a link of 0.7 MB/s, which carries the state in 6 s; no wait may then be longer than `timeout`
        kind = type(optimizer.network.members)
        post = kind.post

        def slowly(members, tensor, *arguments, outward, **options):
            time.sleep(outward * tensor.nbytes / 0.7e6)
            return post(members, tensor, *arguments, outward=outward, **options)

        mock.patch.object(kind, "post", slowly).start()
        mock.patch.object(kind, "unhurried", lambda *_: torch.no_grad()).start()
    while optimizer.steps < board.last_step:
        model(torch.ones(2)).sum().backward()
        optimizer.step()
        board.show(optimizer)
    return model.frozen.unique().tolist()


@pytest.mark.parametrize("delay", ["in collecting", "on the link"])
def test_a_state_transfer_that_takes_longer_than_the_timeout_ends_nobody(delay):
    with Crew(3, with_a_large_state, delay).start() as crew:
        crew.until_stepping([0, 1, 2])
        crew.kill(2)
        crew.until_stepping([0, 1])
        groups = crew.log(1).count("ends its group")
        crew.start(2).until_stepping([0, 1, 2])
        assert crew.log(1).count("ends its group") == groups + 1
        crew.end_soon(100)
        assert crew.results() == [[0.0]] * 3


class Counting(torchdec.optim.Method):
    supports = torchdec.optim.Supports(survives=True)
    vectors = {"reset": "zeros", "kept": "kept", "shared": "shared"}

    def update(self, x, g):
        self.mix(x.sub_(g, alpha=self.lr))
        for name in ("reset", "kept", "shared"):
            getattr(self.vector, name).add_(1)

    def counts(self):
        return [getattr(self.vector, name)[:, 0].tolist() for name in ("reset", "kept", "shared")]


def counts(agent):
    x, board = torch.zeros(2, requires_grad=True), Board()
    optimizer = Counting([x], torchdec.Network("complete", min_agents=3, patience=PATIENCE), lr=0.1)
    while optimizer.steps < 50:
        board.show(optimizer)
        board.hold_at(optimizer.steps)
        x.grad = torch.ones(2)
        optimizer.step()
    return optimizer.counts()


def test_a_vector_is_reset_kept_or_handed_over_as_it_declares():
    with Crew(3, counts) as crew:
        crew.hold_at(20).start().restart_when_held(0)
        # The other two finish step 21 without agent 0.
        assert crew.results(0, 1, 2) == [[[29], [29], [50]], *[[[29], [50], [50]]] * 2]


def test_it_is_in_the_simulator_too(monkeypatch):
    class Watched(Counting):
        def update(self, x, g):
            super().update(x, g)
            seen.append(self.counts())

    seen, method = [], {"name": "counting", "_target_": "builtins.Watched", "lr": 0.1}
    monkeypatch.setattr("builtins.Watched", Watched, raising=False)
    train("agents=3 steps=9 tol=0", algorithm=method, deaths={3: 0}, returns={5: 0})
    assert seen[-1] == [[4, 4, 4], [4, 9, 9], [9, 9, 9]]


def test_an_unknown_kind_of_vector_is_refused():
    class Misspelt(Counting):
        vectors = {"m": "zero"}

    with pytest.raises(torchdec.InputError, match="the vector 'm' must be one of zeros, start, kept, shared"):
        Misspelt([torch.zeros(2, requires_grad=True)], torchdec.Network(), lr=0.1)


def loses_contact_while_choosing(agent):
    """One member does not get the new choices, in a group that the next one equals."""
    x, board = torch.zeros(FEATURES, dtype=torch.float64, requires_grad=True), Board()
    network = torchdec.Network("complete", patience=PATIENCE)
    curvature = torchdec.Curvature(L=2.0, mu=L2, L_local=4.0)
    optimizer = torchdec.optim.AGD([x], network, **torchdec.auto(torchdec.optim.AGD, network, curvature))
    kind, gather = type(network.members), type(network.members).gather

    def losing_once(members, value):
        result = gather(members, value)
        if agent == 1 and isinstance(value, dict) and "mu" in value and not Path("lost").exists():
            Path("lost").touch()
            members.lose_contact(RuntimeError("a test"))
            members.wait(print)  # raises, as the group has ended
        return result

    mock.patch.object(kind, "gather", losing_once).start()
    while optimizer.steps < board.last_step:
        optimizer.zero_grad()
        losses(x, agent).mean().backward()
        optimizer.step()
        board.show(optimizer)
    return optimizer.param_groups[0]["lr"]


def test_agents_have_one_rate_after_a_regrouping_that_broke_off_while_they_chose():
    with Crew(3, loses_contact_while_choosing).start() as crew:
        crew.until_stepping([0, 1, 2])
        crew.kill(2)
        crew.until_stepping([0, 1])
        crew.end_soon(100)
        # With one of three gone, L is at most 2 + (2 − 0.5) / 2.
        assert crew.results(0, 1) == [pytest.approx(1 / 2.75)] * 2 and Path("lost").exists()


def with_two_networks(agent):
    torchdec.Network("ring")
    network, board = torchdec.Network("pairs", min_agents=3, patience=30), Board()
    torchdec.Network("star")
    with pytest.raises(torchdec.InputError, match="has patience=20, and an earlier one 30"):
        torchdec.Network(patience=20)
    x = torch.zeros(2, requires_grad=True)
    optimizer = torchdec.Gossip(SGD([x], 0.1), network)
    while True:
        x.grad = torch.ones(2)
        optimizer.step()
        board.show(optimizer)


def test_the_rules_of_a_second_network_hold_and_ones_that_contradict_are_refused():
    with Crew(3, with_two_networks).start() as crew:
        crew.until_stepping([0, 1, 2])
        crew.signal(2)
        time.sleep(2.5)  # more than the first network's patience
        crew.signal(2, signal.SIGCONT)
        crew.until_stepping([0, 1, 2])
        assert "does not answer" not in crew.log(0)
        crew.kill(2)
        crew.until(lambda: "ends its group" in crew.log(0).rpartition("regrouped")[2])
        time.sleep(0.5)
        assert crew.board.live(0) == [0, 1, 2]


def of_version(agent, version):
    mock.patch("torchdec._links.frames.VERSION", version).start()
    network, board = torchdec.Network(patience=PATIENCE), Board()
    optimizer = torchdec.Gossip(SGD([torch.zeros(2, requires_grad=True)]), network)
    while True:
        optimizer.step(lambda: optimizer.param_groups[0]["params"][0].sum().backward())
        board.show(optimizer)


def test_another_version_is_refused_as_that():
    with Crew(3, of_version, 2).start(0, 1).start(2, arguments=(3,)) as crew:
        refusal = crew.outcome(2)
        crew.until_stepping([0, 1])
        assert "whose version of torchdec (protocol 2 here, 3 there) differs" in crew.log(0)
    assert "its version of torchdec (protocol 3 here, 2 there) differs" in refusal and "secret" not in refusal
