"""A slice of benchmarks/sweep.py: `auto` keeps each method at its rate, and the judge notices when it does not."""

import pytest

from benchmarks import sweep
from benchmarks._common import train

pytestmark = pytest.mark.filterwarnings("ignore:the centralised solve")

CASES = list(sweep.cases(30, seed=1))
ONE_OF_EACH_RATE = ["gradient_tracking", "nids", "mudag", "apd", "pmgt_saga", "gossip", "dsm"]


@pytest.mark.parametrize("settings", CASES, ids=lambda settings: settings.split()[0])
def test_auto_keeps_the_rate_that_theory_expects(settings):
    assert sweep.outcome(settings, 150) == "on pace"


@pytest.mark.parametrize("name", ONE_OF_EACH_RATE)
def test_a_step_a_hundred_times_too_short_is_judged_slow(name):
    settings = f"algorithm={name} topology=complete agents=5 data=breast_cancer l2=0.1"
    assert sweep.outcome(settings, 150) == "on pace"
    assert sweep.outcome(settings, 150, scale=0.01) == "slow"


def test_prox_mudag_allows_for_an_agent_that_is_far_steeper_than_the_mean():
    graph = "topology=star topology.weights=laplacian agents=12 seed=146"
    problem = "model=least_squares model.bias=true partition=dirichlet partition.alpha=0.1 l2=0.001"
    assert sweep.outcome(f"algorithm=prox_mudag {graph} {problem}", 300) == "on pace"


def test_acc_dngd_descends_on_local_losses_that_are_not_convex():
    result = train("algorithm=acc_dngd topology=ring agents=12 l2=-0.1 l2_last=1.22 steps=3000 tol=0")
    gaps = [float(row["suboptimality"]) for row in result["history"]]
    assert result["status"] == "finished"
    assert gaps[-1] < 1e-2 * gaps[0]
