"""Under Opacus an agent's noise and its Poisson sampling owe nothing to the script's seed."""

import pytest
import torch
from scipy import stats
from torch import nn
from torch.optim import SGD
from torch.utils.data import DataLoader, TensorDataset

from tests.support import spawn
from torchdec import Gossip, LocalSteps, LowRank, Network

ROWS, BATCH, NOISE, CLIP = 256, 64, 1.5, 2.0


def private_run(wrapper, **options):
    """The noise of each step and the rows of each batch, in a script that seeds before everything."""
    torch.manual_seed(0)
    model, data = nn.Linear(500, 2), TensorDataset(torch.randn(ROWS, 500), torch.arange(ROWS))
    inner = wrapper(SGD(model.parameters(), 0.1), Network("pairs"), model=model)
    import opacus

    noise, batches, weight = [], [], model.weight
    for _ in range(2):  # a second phase has an engine of its own
        model, optimizer, loader = opacus.PrivacyEngine(accountant="rdp").make_private(
            module=model, optimizer=inner, data_loader=DataLoader(data, BATCH), noise_multiplier=NOISE, **options
        )
        torch.manual_seed(0)
        with inner.register_step_pre_hook(lambda *_: noise.append(weight.grad * BATCH - weight.summed_grad)):
            for x, rows in loader:
                optimizer.zero_grad()
                model(x).square().mean().backward()
                optimizer.step()
                batches.append(tuple(rows.tolist()))
        optimizer.zero_grad()
    return torch.stack(noise).flatten(1), batches


def private_runs(rank):
    seeded = {"noise_generator": torch.Generator().manual_seed(0)}
    with pytest.warns(UserWarning, match="had 4 steps before this DPOptimizer's first"):
        first = private_run(LowRank, max_grad_norm=CLIP)
    return [
        first,
        private_run(LocalSteps, max_grad_norm=CLIP, **seeded),
        private_run(Gossip, max_grad_norm=[CLIP / 2**0.5] * 2, clipping="per_layer"),
    ]


def test_no_two_agents_runs_or_steps_have_the_same_noise_or_batch_and_both_have_their_distribution():
    runs = [run for found in spawn(2, private_runs) for run in found]
    noise, batches = torch.cat([each for each, _ in runs]), [batch for _, each in runs for batch in each]
    # The draws are not seeded, so each bound is seven standard deviations or more.
    assert (noise.corrcoef() - torch.eye(len(noise))).abs().max() < 8 / 1000**0.5
    assert stats.kstest(noise.flatten() / (NOISE * CLIP), "norm").pvalue > 1e-11
    assert len(set(batches)) == len(batches) == 48
    assert sum(map(len, batches)) == pytest.approx(48 * BATCH, abs=7 * (48 * BATCH * 0.75) ** 0.5)
