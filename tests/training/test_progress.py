"""What a checkpoint or another agent tells of the run so far is data of the declared types."""

import dataclasses
import shutil
from pathlib import Path

import pytest
import torch

from tests.support import train
from tests.survival.crew import Crew
from torchdec import InputError
from torchdec.training._loop import Progress

DAMAGE = [
    ("chosen", {"lr": "${oc.env:HOME}"}),
    ("chosen", {"estimator": {"_target_": "builtins.print"}}),
    ("chosen", ["lr"]),
    ("history", [{"step": 0}]),
    ("history", "=1+1"),
    ("changes", [{"step": "soon", "live_agents": [0]}]),
    ("changes", [{"step": 1, "live_agents": [0, 99]}]),
    ("changes", [{"step": 1, "live_agents": []}]),
    ("seconds", "long"),
    ("rows_per_step", -1),
]


def test_a_checkpoint_with_other_types_is_refused_in_one_line_and_its_run_stays():
    train("agents=2 steps=4", "first")
    for number, (name, value) in enumerate(DAMAGE):
        out = shutil.copytree("first", Path(str(number)))
        (path,) = out.glob("checkpoints/*.pt")
        state = torch.load(path)
        state["run"][name] = value
        torch.save(state, path)
        with pytest.raises(InputError, match=r"\A.*checkpoint.*\Z"):
            train("agents=2 steps=4", out, steps=6, resume=True)
        assert (out / "result.json").read_text() == Path("first/result.json").read_text()


def with_a_garbled_history_at_the_first(agent):
    if agent == 0:
        Progress.up_to = lambda own, step: dataclasses.replace(own, history=[{"step": 0, "objective": "=1+1"}])
    return train("steps=4 timeout=5")


def test_a_garbled_history_from_another_agent_is_refused():
    with Crew(2, with_a_garbled_history_at_the_first).start() as crew:
        assert "InputError: what agent 0 has sent of the run is damaged" in crew.outcome(1)
