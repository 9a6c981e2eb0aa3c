"""The estimators on a user's own model, through autograd."""

import numpy as np
import pytest
import torch

import torchdec
from tests.optim import papers
from tests.optim.table import AGENTS, BATCH, FEATURES, L1, L2, PLAIN, ROWS, Problem, Row
from tests.support import spawn, train, weights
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


class Sarah(torchdec.optim.Estimator):
    def mean(self, x, indices, step):
        state = self.state
        if step % 4 == 0:
            state["v"] = self.gradient(x)
        else:
            state["v"] += self.gradient(x, indices) - self.gradient(state["x"], indices)
        state["x"] = x.clone()
        return state["v"]


def sarah_under_pmgt(steps):
    """PMGT-VR's Algorithm 1 on Nguyen and others' recursive estimate."""
    problem, p = Problem(L1), np.linalg.matrix_power(torchdec.topology.ring(AGENTS).matrix().toarray(), 2)
    x = before = s = v = problem.x0
    for t in range(steps):
        changes = [
            np.mean([problem.row_grad(i, j, x[i]) - problem.row_grad(i, j, before[i]) for j in rows], axis=0)
            for i, rows in enumerate(problem.batch(t))
        ]
        v, old = (v + changes if t % 4 else problem.grad(x)), v
        s = p @ (s + v - old)
        x, before = p @ problem.prox(x - 0.05 * s, 0.05), x
        yield x


def test_a_users_estimator_follows_its_recursion_also_in_the_trainer_and_through_a_resume():
    expected = np.stack(list(sarah_under_pmgt(50)))
    np.testing.assert_allclose(users_iterates(0, Sarah, AGENTS), expected, rtol=0, atol=1e-10)
    Problem().save()
    settings = Row("pmgt_saga", "", PLAIN, batch=True).settings("ring")
    settings += f" algorithm.estimator._target_={__name__}.Sarah"
    train(settings, steps=6)
    result = train(settings, steps=12, resume=True)
    np.testing.assert_allclose(weights()["weight"][0], expected[11].mean(0), rtol=0, atol=1e-10)
    assert result["gradient_evaluations"] == AGENTS * (3 * ROWS + 9 * 2 * BATCH)


def test_an_estimate_of_another_shape_is_refused():
    class Pooled(torchdec.optim.Estimator):
        def mean(self, x, indices, step):
            return self.gradient(x).mean(0)

    x = torch.zeros(3, 1, requires_grad=True)
    with pytest.raises(InputError, match=r"Pooled.mean must return a tensor shaped \(3, 1\), got shape \(1,\)"):
        torchdec.PMGT(Pooled([x], lambda indices: x * indices, 5), Network(agents=3), lr=0.1).step()
