"""Under Opacus an agent's noise and its Poisson sampling owe nothing to the script's seed."""

import pytest
import torch
from scipy import stats
from torch import nn
from torch.optim import SGD
from torch.utils.data import DataLoader, TensorDataset

from tests.support import spawn
from torchdec import Gossip, InputError, LocalSteps, LowRank, Network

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


class Copying(torch.optim.Optimizer):
    """A wrapper that keeps its own reference to the groups, as Lookahead does."""

    def __init__(self, inner):
        self.inner, self.param_groups = inner, inner.param_groups

    def step(self):
        self.inner.step()

    def zero_grad(self, set_to_none=True):
        self.inner.zero_grad()


def seeded_script():
    torch.manual_seed(0)
    model, data = nn.Linear(500, 2), TensorDataset(torch.randn(ROWS, 500), torch.arange(ROWS) % 2)
    return model, Gossip(SGD(model.parameters(), 0.1), Network("pairs"), model=model), data


def noise_of(inner, weight, optimizer, losses):
    noise = []
    with inner.register_step_pre_hook(lambda *_: noise.append(weight.grad * BATCH - weight.summed_grad)):
        for loss in losses:
            loss.backward()
            optimizer.step()
            optimizer.zero_grad()
    return torch.stack(noise).flatten(1)


def other_modes(rank):
    import opacus
    from opacus.optimizers import DPOptimizer
    from opacus.optimizers.ddp_perlayeroptimizer import DistributedPerLayerOptimizer
    from opacus.utils.adaptive_clipping.adaptive_clipping_utils import PrivacyEngineAdaptiveClipping
    from opacus.utils.batch_memory_manager import BatchMemoryManager

    scale, criterion = {"noise_multiplier": NOISE, "max_grad_norm": CLIP}, nn.CrossEntropyLoss()

    def ghost(engine):
        model, inner, data = seeded_script()
        module, optimizer, loss, loader = engine(accountant="rdp").make_private(
            module=model, optimizer=inner, data_loader=DataLoader(data, BATCH), grad_sample_mode="ghost", **scale
        )
        with BatchMemoryManager(data_loader=loader, max_physical_batch_size=50, optimizer=optimizer) as parts:
            return noise_of(inner, model.weight, optimizer, (loss(module(x), y) for x, y in parts))

    def by_hand(kind, between=lambda inner: inner, **options):
        model, inner, data = seeded_script()
        module = opacus.GradSampleModule(model)
        optimizer = kind(between(inner), expected_batch_size=BATCH, **scale | options)
        loader = opacus.data_loader.DPDataLoader(data, sample_rate=BATCH / ROWS)
        first = next(iter(loader.batch_sampler))
        return first, noise_of(inner, model.weight, optimizer, (criterion(module(x), y) for x, y in loader))

    batch, secure = by_hand(DPOptimizer, secure_mode=True, generator=torch.Generator().manual_seed(0))
    with pytest.raises(InputError, match=r"seed.*directly"):
        by_hand(DPOptimizer, Copying)
    with pytest.raises(InputError, match=r"DistributedPerLayerOptimizer.*seed"):
        by_hand(DistributedPerLayerOptimizer, max_grad_norm=[1.0, 1.0])
    with pytest.raises(InputError, match=r"PrivacyEngineAdaptiveClipping.*seed"):
        ghost(PrivacyEngineAdaptiveClipping)
    return batch, torch.cat([secure, ghost(opacus.PrivacyEngine)])


def test_each_other_mode_has_fresh_noise_or_is_refused():
    batches, noises = zip(*spawn(2, other_modes), strict=True)
    noise = torch.cat(noises)
    assert len(noise) == 16 and batches[0] != batches[1]
    assert (noise.corrcoef() - torch.eye(len(noise))).abs().max() < 8 / 1000**0.5
    assert stats.kstest(noise.flatten() / (NOISE * CLIP), "norm").pvalue > 1e-11
