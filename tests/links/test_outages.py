"""What must not end a run, and what must keep a site out of it."""

import contextlib
import os
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

import torchdec
from tests.links.sites import line
from tests.support import configured, spawn
from tests.survival.crew import Crew
from torchdec._links.sites import listed_keys, read_sites
from torchdec.launcher import _reserved_port
from torchdec.network.internal import Members
from torchdec.network.transport import torchrun
from torchdec.training._run import run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
@pytest.mark.parametrize("gone", [0, 1, 2])
def test_a_line_that_is_commented_out_before_its_byte_order_mark_lists_no_site(gone, encoding):
    plain = [line("leeds", "here:1"), line("malmö", "there:1"), line("porto", "-")]
    marked = ["\ufeff" + each for each in plain]
    marked[gone] = "# " + marked[gone]
    del plain[gone]
    Path("plain.txt").write_text("".join(plain), "utf-8")
    Path("joined.txt").write_text("\ufeff" + "".join(marked), encoding)
    sites = read_sites(Path("plain.txt"))
    assert read_sites(Path("joined.txt")) == sites
    assert listed_keys(Path("joined.txt")) == {site.public_key for site in sites}


def stalls_within_a_period(agent):
    """Agent 0 gives up five collectives between steps, all before the first exchange is due."""
    x, network = torch.zeros(2, requires_grad=True), torchdec.Network(timeout=30, patience=5)
    optimizer = torchdec.LocalSteps(torch.optim.SGD([x], 0.1), network, period=100)
    membership = network.session._membership
    for step in range(1, 16):
        if agent == 0 and step % 3 == 0:
            membership._give_up(membership.group, "the link has dropped")
        network.average(torch.zeros(1))
        x.grad = torch.full((2,), float(agent))
        optimizer.step()
    return optimizer.steps, network.live_agents


def test_outages_between_two_exchanges_do_not_add_up_to_an_end():
    with Crew(2, stalls_within_a_period).start() as crew:
        assert crew.results() == [(15, [0, 1])] * 2
        assert crew.log(0).count("gives up an exchange") == 5


def trains_with_an_earlier_version(rank, port):
    """That starts the group in the same way, and goes straight on to what its trainer gathers."""
    dist.barrier()
    dist.destroy_process_group()
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), LOCAL_WORLD_SIZE="2")
    if rank == 1:
        torchrun._start(30)
        return Members(dist.group.WORLD, None, 30).gather([False, False])[0]
    with pytest.raises(torchdec.InputError) as caught:
        run(configured("steps=1 timeout=5"), Path("run"))
    return str(caught.value)


def test_the_trainer_under_torchrun_names_another_version_before_anything_else_is_exchanged():
    with contextlib.ExitStack() as stack:
        refusal, told = spawn(2, trains_with_an_earlier_version, _reserved_port(stack))
    assert "agent 1 runs another version of torchdec" in refusal and "version of torchdec" in told


def hears_escapes(rank):
    members, words, said = torchdec.Network().members, "\x1b[2J" + "x" * 10**5, []
    with pytest.raises(torchdec.InputError) as caught:
        members.require_same({"a setting": words if rank else "plain"})
    said.append(str(caught.value))
    with pytest.raises(torchdec.InputError) as caught, members.refusing_together():
        if rank:
            raise torchdec.InputError("one line\nanother " + words)
    return [*said, str(caught.value)]


def test_another_agents_settings_and_refusals_cannot_steer_or_flood_a_terminal():
    differing, refusal = spawn(2, hears_escapes)[0]
    assert differing.startswith("the agents differ in a setting: plain on agent 0") and len(differing) < 2000
    assert refusal.startswith("agent 1: one line\nanother") and len(refusal) < 20_000
    assert "\x1b" not in differing + refusal
