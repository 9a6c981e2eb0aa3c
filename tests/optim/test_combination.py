"""FlexATC with a user's own A and B. The table has their iterates against the paper's."""

import numpy as np
import pytest
import torch

import torchdec
from tests.support import train, weights
from torchdec import InputError, Network


def flexatc(**options):
    x = torch.zeros(6, 2, requires_grad=True)
    return torchdec.FlexATC(torch.optim.SGD([x], lr=0.1), Network("ring", agents=6), **options)


@pytest.mark.parametrize("bits", ["null", "8"])
@pytest.mark.parametrize(
    ("preset", "own"),
    [("nids", "A=[0.5,0.5] algorithm.B=[0.5,-0.5]"), ("atc_gt", "A=[0,0,1] algorithm.B=[1,-2,1]")],
)
def test_a_presets_coefficients_give_its_steps_and_traffic(preset, own, bits):
    problem = f"topology.weights=laplacian l2=0.1 steps=40 algorithm.bits={bits}"  # W ⪰ 0, so that none is shifted
    expected = train(f"algorithm={preset} {problem}", "preset")
    found = train(f"algorithm=flexatc algorithm.{own} {problem}")
    assert [found[name] for name in ("lr", "rounds", "bytes_sent")] == [
        expected[n] for n in ("lr", "rounds", "bytes_sent")
    ]
    torch.testing.assert_close(weights(), weights("preset"), rtol=0, atol=1e-10)


def test_exactly_those_that_meet_assumption_3_are_taken():
    rng, w, taken = np.random.default_rng(0), torchdec.topology.ring(6).matrix().toarray(), 0
    for _ in range(60):
        a, b = rng.random(3), rng.normal(size=3) * 0.4 + [0.3, -0.3, 0]
        a, b = a / a.sum(), b - b.mean()
        A, B = (c[0] * np.eye(6) + c[1] * w + c[2] * w @ w for c in (a, b))
        b_values = np.linalg.eigvalsh(B)
        holds = b_values[0] > -1e-9 < np.linalg.eigvalsh(np.eye(6) - A @ A - B)[0] and b_values[1] > 1e-9
        if holds:
            flexatc(A=a, B=b)
            taken += 1
        else:
            with pytest.raises(InputError, match=r"FlexATC needs .* eigenvalue"):
                flexatc(A=a, B=b)
            flexatc(A=a, B=b, force=True)
    assert 10 < taken < 50


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"A": [0.5, 0.5]}, "give both A and B"),
        ({"A": [0.5, 0.6], "B": [0.5, -0.5]}, "A must sum to 1, got 1.1"),
        ({"A": [0.5, 0.5], "B": [0.5, 0.5]}, "B must sum to 0"),
        ({"A": [0.5, 0.5], "B": []}, "B is 0"),
        ({"A": np.eye(6), "B": np.eye(6)}, "a coefficient of A"),
        ({"A": [0.5, 0.5], "B": [0.5, -0.5], "variant": "gt"}, "take the place of variant"),
        ({"A": [0, 0, 0, 1], "B": [0.1, -0.1], "bits": 4}, "degree 2 at most"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(InputError, match=cause):
        flexatc(**options)
