import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from torchdec import InputError, prox

OPERATORS = [
    prox.L1(0.3),
    prox.SquaredL2(0.7),
    prox.ElasticNet(0.3, 0.7),
    prox.GroupLasso(1.1),
    prox.GroupLasso(1.1, dim=-1, size=2),
    prox.NuclearNorm(0.9),
    prox.Box(-0.2, 0.5),
    prox.NonNegative(),
    prox.L2Ball(1.5),
    prox.L1Ball(1.5),
    prox.Simplex(2.0),
]


def point(seed):
    return torch.randn(3, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("operator", OPERATORS, ids=repr)
def test_the_prox_inequality(operator):
    """u = prox(x, t) exactly if r(v) ≥ r(u) + ⟨x − u, v − u⟩ / t for every v."""
    for seed in range(10):
        x, step = point(seed) * 3 ** (seed % 3 - 1), 0.2 + seed / 10
        u = operator.prox(x, step)
        assert operator.value(u).isfinite()
        for other in range(20):
            v = operator.prox(u + point(100 + other) / 3 ** (other % 5), 0.0)
            assert operator.value(v) >= operator.value(u) + ((x - u) * (v - u)).sum() / step - 1e-10


@pytest.mark.parametrize("operator", OPERATORS, ids=repr)
def test_agents_are_independent(operator):
    x = torch.stack([point(seed) * (seed + 0.01) for seed in range(4)])
    expected = torch.stack([operator.prox(each, 0.5) for each in x])
    operator.prox_in_place(x, 0.5)
    torch.testing.assert_close(x, expected)


def test_values():
    x = point(0)
    array = x.numpy()
    expected = [
        0.3 * np.abs(array).sum(),
        0.35 * (array**2).sum(),
        0.3 * np.abs(array).sum() + 0.35 * (array**2).sum(),
        1.1 * np.linalg.norm(array, axis=1).sum(),
        1.1 * (np.linalg.norm(array[:, :2]) + np.linalg.norm(array[:, 2:])),
        0.9 * np.linalg.norm(array, "nuc"),
        *[np.inf] * 5,
    ]
    assert [float(operator.value(x)) for operator in OPERATORS] == pytest.approx(expected)


def test_the_simplex_against_a_general_solver():
    x = point(3).flatten().numpy()
    total = {"type": "eq", "fun": lambda u: u.sum() - 2}
    found = minimize(
        lambda u: ((u - x) ** 2).sum(), np.zeros(12), bounds=[(0, None)] * 12, constraints=total, tol=1e-14
    )
    np.testing.assert_allclose(prox.Simplex(2.0).prox(torch.from_numpy(x)), found.x, atol=1e-6)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: prox.L1(-1), "weight.*got -1"),
        (lambda: prox.L2Ball(0), "radius"),
        (lambda: prox.Box(1, 0), "empty"),
        (lambda: prox.register(torch.zeros(3), prox.NuclearNorm(1)), "needs a matrix"),
        (lambda: prox.register(torch.zeros(3), prox.GroupLasso(1, size=2)), "groups of 2"),
        (lambda: prox.register(torch.zeros(3), abs), "Operator"),
        (lambda: prox.register(torch.nn.Linear(1, 1), prox.L1(1)), "Linear"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
