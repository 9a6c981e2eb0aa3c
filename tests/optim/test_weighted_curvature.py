"""The curvature is that of the objective in which rows count equally."""

import pytest
import torch

from tests.optim.test_row_weights import skewed
from torchdec import Network, estimate_curvature


def test_each_agents_curvature_is_weighed_by_its_rows():
    network, x = Network("ring", agents=4), torch.zeros(4, 1, dtype=torch.float64, requires_grad=True)
    rows, sampler, _ = skewed(0, network)
    sizes = torch.tensor([len(share.unique()) for share in sampler.stack(torch.tensor(list(sampler)))])
    found = estimate_curvature(lambda: (sizes * x[:, 0] ** 2).sum() / 2, [x], network)
    assert pytest.approx(float(sizes @ sizes / len(rows)), rel=1e-3) == found.L
    assert found.L_local == pytest.approx(float(4 * sizes.max() ** 2 / len(rows)), rel=1e-3)
