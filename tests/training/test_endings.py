"""What "converged" and "finished" promise."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.support import metrics, spawn, train
from torchdec.training._ending import has_stalled

AGENTS, ROWS = 4, 30
RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(ROWS, 3))
LABELS = RNG.normal(size=(AGENTS, 3)) @ FEATURES.T
PROBLEM = f"data=file data.path=rows.npz partition=contiguous model=least_squares agents={AGENTS}"


@pytest.fixture(autouse=True)
def _rows(_isolated):
    """The same features with other labels on each agent: gossip's mean is then exact, and no agent's model is."""
    np.savez("rows.npz", X=np.tile(FEATURES, (AGENTS, 1)), y=LABELS.ravel())


def worst_suboptimality(out="run"):
    """As a share of the loss of the best constant, which is what `tol` bounds."""
    newest = max(path.name.split(".")[0] for path in Path(out, "checkpoints").iterdir())
    models = [torch.load(path)["model"]["weight"][:, 0] for path in sorted(Path(out, "checkpoints").glob(f"{newest}*"))]
    optimum = np.linalg.lstsq(FEATURES, LABELS.mean(0))[0]
    return (((torch.cat(models).numpy() - optimum) @ FEATURES.T) ** 2).mean(1).max() / LABELS.var()


def ending(rank, settings, out="run"):
    return train(f"{PROBLEM} {settings}", out)


def test_gossip_stalls_at_its_bias_and_says_so():
    result = ending(0, "algorithm=gossip")
    assert (result["status"], result["steps"]) == ("finished", 200)
    assert 0 <= result["suboptimality"] < 1e-14
    assert worst_suboptimality() > 1e5 * 1e-8  # far from the default tol
    assert all(words in result["reason"] for words in ("stalled", "not exact", "gradient_tracking", "flexatc"))
    assert json.loads(Path("run/result.json").read_text())["reason"] == result["reason"]
    again = ending(0, "algorithm=gossip resume=true")
    assert (again["status"], again["steps"], again["reason"]) == ("finished", 200, result["reason"])


@pytest.mark.parametrize("processes", [1, 2])
def test_a_run_converges_at_the_first_evaluation_with_all_agents_within_tol(processes):
    settings = "algorithm=nids tol=1e-9 eval_every=1"
    steps = spawn(processes, ending, settings)[0]["steps"]
    assert worst_suboptimality() < 1e-9
    assert next(row["step"] for row in metrics() if row["suboptimality"] < 1e-9 * LABELS.var() / 2) < steps - 5
    assert ending(0, f"{settings} steps={steps - 1}", "shorter")["status"] == "finished"
    assert worst_suboptimality("shorter") >= 1e-9


@pytest.mark.parametrize("algorithm", ["gossip", "nids"])
def test_tol_0_never_stops_early(algorithm):
    result = ending(0, f"algorithm={algorithm} tol=0 steps=400")
    assert (result["status"], result["steps"], result["reason"]) == ("finished", 400, None)
    assert min(row["suboptimality"] for row in metrics()) == 0


@pytest.mark.parametrize(
    ("settings", "cause"),
    [("algorithm.message_dtype=bfloat16", "rounded"), ("batch_size=2", "mini-batches")],
)
def test_other_biases_are_named(settings, cause):
    result = ending(0, f"algorithm=gradient_tracking {settings} steps=20000 tol=1e-12")
    assert result["status"] == "finished"
    assert result["steps"] <= 2000
    assert cause in result["reason"]


def test_a_falling_rate_is_left_to_shrink_the_bias():
    assert ending(0, "algorithm=gossip schedule=linear steps=600 tol=1e-12")["steps"] == 600


@pytest.mark.parametrize(("rate", "stalled"), [(0.0, True), (1e-9, True), (1e-6, False), (1e-2, False)])
def test_slow_progress_is_no_stall_if_it_adds_up_by_the_last_step(rate, stalled):
    errors = {step: 1 + np.exp(-step) + np.exp(-rate * step) for step in range(0, 401, 25)}
    history = [{"step": step, "objective": 1, "suboptimality": e, "distance": e} for step, e in errors.items()]
    assert has_stalled(history, 200_000) == stalled
