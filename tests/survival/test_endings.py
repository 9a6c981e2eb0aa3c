"""How agents end, by themselves and under torchdec-run: a run never does less than it says."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.optim import SGD
from torch.optim.lr_scheduler import OneCycleLR

import torchdec
from tests.support import ROOT, finish, start
from tests.survival.crew import PATIENCE, Board, Crew
from tests.survival.launching import launch
from torchdec import launcher

RUN = [sys.executable, "-m", "torchdec.launcher"]
SCRIPT = """
import os, pathlib, signal, sys, time, torch, torchdec
agent, born = int(os.environ["TORCHDEC_AGENT"]), pathlib.Path("born-" + os.environ["TORCHDEC_AGENT"])
is_first_life = not born.exists()
born.touch()
{before}
network, x = torchdec.Network({options}), torch.ones(2, requires_grad=True)
optimizer, fewest = torchdec.DDA([x], network, lr=0.1), 3
while optimizer.steps < 60:
    {fault}
    x.grad = x.detach() - agent
    fewest = min(fewest, len(network.live_agents))
    optimizer.step()
{after}
sys.stdout.write(f"agent {{agent}} ends among at least {{fewest}}\\n")
"""


def launched(fault, options, before="", after="", forks=True):
    Path("script.py").write_text(SCRIPT.format(fault=fault, options=options, before=before, after=after))
    arguments = "--agents", 3, "script.py"
    code, output = launch(*arguments) if forks else finish(start([*RUN, *arguments]), seconds=100)
    return code, dict(re.findall(r"agent (\d) ends among at least (\d)", output)), output


def test_an_agent_that_exits_with_an_error_code_has_failed_and_is_waited_for():
    fault = "if is_first_life and (agent, optimizer.steps) == (2, 20): looked_up_early(1)"
    code, ends, output = launched(fault, "min_agents=3", before="looked_up_early = sys.exit", forks=False)
    assert (code, ends) == (0, dict.fromkeys("012", "3")), output


@pytest.mark.parametrize(
    ("ending", "code", "has_failed"),
    [
        ("pass", 0, False),
        ("sys.exit()", 0, False),
        ("sys.exit(0)", 0, False),
        ("raise SystemExit(0)", 0, False),
        ("try: sys.exit(1)\nexcept SystemExit as stop: stop.code += 1", 0, False),
        ("sys.exit(3)", 3, True),
        ("sys.exit('no data')", 1, True),
        ("raise SystemExit(2)", 2, True),
        ("exit(1)", 1, True),
        ("import argparse; argparse.ArgumentParser().error('bad')", 2, True),
        ("raise OSError", 1, True),
    ],
)
def test_every_way_of_ending_is_told_apart_and_keeps_its_code(ending, code, has_failed):
    module = ROOT / "torchdec/_utils/exit_status.py"  # alone, since torch is slow to import
    script = (
        f"import atexit, sys; own = {{}}; exec(open({str(module)!r}).read(), own); own['watch_exit_code']()\n"
        f"atexit.register(lambda: print(own['has_failed']()))\n{ending}"
    )
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (ended.returncode, ended.stdout) == (code, f"{has_failed}\n")


def test_the_launcher_ends_with_the_run_although_an_agent_stays_frozen():
    fault = "if (agent, optimizer.steps) == (2, 20): os.kill(os.getpid(), signal.SIGSTOP)"
    code, ends, output = launched(fault, f"patience={PATIENCE}")
    assert (code, ends) == (0, {"0": "2", "1": "2"}) and "the run has ended without agent 2" in output, output
    assert not any(Path(f"/proc/{pid}").exists() for pid in re.findall(r"is process (\d+)", output))


def test_the_launcher_lets_agents_wait_for_a_slow_restart_after_another_has_finished():
    fault = (
        "if (agent, optimizer.steps) == (0, 10): break\n    "
        "if is_first_life and (agent, optimizer.steps) == (1, 30): os._exit(1)"
    )
    code, ends, output = launched(fault, "min_agents=3", before="time.sleep(0 if is_first_life else 6)")
    assert (code, ends) == (0, {"0": "3", "1": "2", "2": "2"}), output


AFTER_ALL_HAVE_STEPPED = """
pathlib.Path(f"stepped-{agent}").touch()
while len(list(pathlib.Path().glob("stepped-*"))) < 3:
    time.sleep(0.01)
time.sleep(1) if agent else open("missing")
"""


def test_an_agent_that_fails_after_its_last_step_fails_the_launch_although_it_is_restarted():
    code, ends, output = launched("pass", "timeout=20", after=AFTER_ALL_HAVE_STEPPED)
    assert (code, ends) == (1, {"1": "3", "2": "3"}) and "agent 0 exited with 1; restart 1" in output, output


def by_the_runs_steps(agent, loop):
    x, board = torch.zeros(2, requires_grad=True), Board()
    optimizer = torchdec.LowRank(SGD([x], 0.01), torchdec.Network("pairs", min_agents=3, patience=PATIENCE))
    scheduler, moved = OneCycleLR(optimizer, 0.01, total_steps=201), 0
    total = 150 if agent == 2 else 200
    for _ in range(optimizer.steps, total) if loop == "for" else iter(lambda: optimizer.steps < total, False):
        board.show(optimizer)
        board.hold_at(optimizer.steps)
        before, x.grad = x.detach().clone(), torch.ones(2)
        optimizer.step()
        scheduler.step()
        moved += optimizer.steps > 150 and not torch.equal(x, before)
    return moved, scheduler.last_epoch


@pytest.mark.parametrize("loop", ["while", "for"])
def test_a_loop_that_goes_by_the_runs_steps_trains_in_all_of_them_after_rejoins(loop):
    with Crew(3, by_the_runs_steps, loop) as crew:
        crew.hold_at(50).start()
        for victim, next_stop in ((0, 100), (1, None)):
            crew.restart_when_held(victim, next_stop)
        # The step in which agent 2 is found to have finished has no mean.
        assert crew.results(0, 1) == [(49, 200)] * 2


def outlasts_the_other(agent):
    x, board, steps = torch.zeros(2, requires_grad=True), Board(), []
    optimizer = torchdec.LowRank(SGD([x], 1.0), torchdec.Network("pairs", patience=PATIENCE))
    while optimizer.steps < (30, 50)[agent]:
        board.show(optimizer)
        board.hold_at(optimizer.steps)
        before, x.grad = x.detach().clone(), torch.ones(2)
        optimizer.step()
        steps += [optimizer.steps] * (not torch.equal(x, before))
    return steps


def test_it_does_so_alone_too_as_skipped_calls_are_not_counted():
    with Crew(2, outlasts_the_other) as crew:
        crew.hold_at(10).start().restart_when_held(1)
        assert crew.results(1)[0][-19:] == list(range(32, 51))


def by_its_own_count(agent):
    x, board = torch.zeros(2, requires_grad=True), Board()
    optimizer = torchdec.LowRank(SGD([x], 0.1), torchdec.Network("pairs", min_agents=3, patience=PATIENCE))
    scheduler = OneCycleLR(optimizer, 0.1, total_steps=80)  # which refuses an 81st step
    for _ in range(80):
        board.show(optimizer)
        board.hold_at(optimizer.steps)
        x.grad = x.detach() - agent
        optimizer.step()
        scheduler.step()
    return x.detach()


def test_a_loop_with_its_own_count_skips_its_surplus_and_ends_with_the_runs_model():
    with Crew(3, by_its_own_count) as crew:
        crew.hold_at(30).start().restart_when_held(0)
        first, *others = crew.results(0, 1, 2)
        assert "calls of step() now do nothing, and are not counted" in crew.log(0)
    assert all(torch.equal(first, other) for other in others)


@pytest.mark.parametrize("platform", ["win32", "darwin"])
def test_peers_and_the_launcher_are_refused_where_they_cannot_work(platform, monkeypatch, capsys):
    monkeypatch.setattr(sys, "platform", platform)
    with pytest.raises(torchdec.InputError, match=f"Linux only, and this is {platform}; .* torchrun"):
        torchdec.Network(peers="127.0.0.1:1", agent=0, secret="s", min_agents=2)
    monkeypatch.setattr(sys, "argv", ["torchdec-run", "--agents", "2", "missing.py"])
    with pytest.raises(SystemExit):
        launcher.main()
    assert "torchdec-run works on Linux only" in capsys.readouterr().err
