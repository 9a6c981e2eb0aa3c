"""The estimators on a user's own model, through autograd."""

import numpy as np
import pytest
import torch

import torchdec
from tests.optim import papers
from tests.optim.table import AGENTS, BATCH, FEATURES, L1, L2, ROWS, Problem
from tests.support import spawn
from torchdec import InputError, Network


def users_iterates(rank, estimator, agents):
    problem, network = Problem(), Network("ring", agents=agents)
    own = slice(None) if agents else rank
    features, labels = torch.tensor(problem.features[own]), torch.tensor(problem.labels[own])
    model = torch.nn.Linear(FEATURES, 1, bias=False).double()
    torch.nn.init.zeros_(model.weight)
    torchdec.prox.register(model.weight, torchdec.prox.L1(L1))
    model = torchdec.replicate(model, network) if agents else model

    def loss(indices):
        margins = model(features.take_along_dim(indices[..., None], -2))[..., 0] * labels.take_along_dim(indices, -1)
        return torch.nn.functional.softplus(-margins) + L2 / 2 * model.weight.square().sum(-1)

    optimizer = torchdec.PMGT(estimator(model.parameters(), loss, ROWS, batch_size=BATCH), network, lr=0.05, rounds=2)
    outputs = []
    for _ in range(50):
        optimizer.step()
        outputs.append(model.weight.detach().reshape(-1, FEATURES).clone())
    return torch.stack(outputs)


@pytest.mark.parametrize(
    ("estimator", "paper"), [(torchdec.SAGA, papers.pmgt_saga), (torchdec.LSVRG, papers.pmgt_lsvrg)]
)
def test_a_users_model_follows_the_paper(estimator, paper):
    w = torchdec.topology.ring(AGENTS).matrix().toarray()
    method = paper(Problem(L1), lambda t: w, lr=0.05, rounds=2, acceleration=None)
    expected = np.stack([np.array(next(method)) for _ in range(50)])
    np.testing.assert_allclose(users_iterates(0, estimator, AGENTS), expected, rtol=0, atol=1e-10)
    np.testing.assert_allclose(
        torch.cat(spawn(AGENTS, users_iterates, estimator, None), 1), expected, rtol=0, atol=1e-10
    )


@pytest.mark.parametrize("estimator", [torchdec.SAGA, torchdec.LSVRG])
def test_unequal_shards_reach_the_mean_of_all_rows(estimator):
    values, counts = torch.randn(3, 9, dtype=torch.float64), [9, 2, 4]
    x = torch.zeros(3, 1, dtype=torch.float64, requires_grad=True)
    rows = estimator([x], lambda indices: (x - values.gather(1, indices)) ** 2, counts, batch_size=2)
    optimizer = torchdec.PMGT(rows, Network("ring", agents=3), lr=0.1)
    for _ in range(300):
        optimizer.step()
    mean = torch.cat([own[:count] for own, count in zip(values, counts, strict=True)]).mean()
    torch.testing.assert_close(x.detach(), mean.expand(3, 1))


def test_a_reduced_loss_is_refused():
    x = torch.zeros(2, requires_grad=True)
    with pytest.raises(InputError, match="reduction='none'"):
        torchdec.PMGT(torchdec.SAGA([x], lambda indices: x.sum(), 5), Network(), lr=0.1).step()
