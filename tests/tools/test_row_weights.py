"""All rows count equally under Lightning, accelerate and transformers. Agent 0's rows are 0, and agent 1's are 1."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, RandomSampler

import torchdec
from tests.tools.forking import with_lightning, with_transformers
from tests.tools.test_lightning import trainer_of


class Mean(nn.Module):
    def __init__(self):
        super().__init__()
        self.x = nn.Parameter(torch.zeros(()))

    def forward(self, labels):
        return {"loss": (self.x - labels).square().mean() / 2}


def under_lightning(rank):
    import lightning

    from torchdec.lightning import Strategy

    own, held_out = torch.full((2 + 4 * rank,), float(rank)), torch.zeros(40 - 30 * rank)

    class Module(lightning.LightningModule):
        def __init__(self, has_sampler):
            super().__init__()
            self.mean, self.has_sampler = Mean(), has_sampler

        def train_dataloader(self):
            if not self.has_sampler:
                return DataLoader(own, 2, sampler=RandomSampler(own, num_samples=6))
            return DataLoader(own, 2, sampler=torchdec.Sampler(own, self.trainer.strategy.network, partition="local"))

        def val_dataloader(self):
            sampler = torchdec.Sampler(held_out, self.trainer.strategy.network, partition="local")
            return DataLoader(held_out, 20, sampler=sampler)

        def training_step(self, batch, _):
            return self.mean(batch)["loss"]

        def validation_step(self, batch, _):
            self.validated = self.mean.x.item()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 1.0)

    found = []
    for has_sampler, method in ((True, torchdec.LowRank), (False, torchdec.LowRank), (True, torchdec.LocalSteps)):
        module = Module(has_sampler)
        trainer_of(Strategy(method, own_data=True), 2, enable_checkpointing=False).fit(module)
        found.append(module.validated)
    return found


def test_under_lightning_with_a_sampler_or_without_and_in_the_mean_model():
    assert with_lightning(2, under_lightning) == [pytest.approx([0.75] * 3)] * 2


def under_transformers(rank):
    import transformers
    from accelerate import Accelerator

    from torchdec.huggingface import Trainer, decentralize

    model, rows = Mean(), [{"labels": float(rank)}] * (5 + 3 * rank)
    settings = {"max_steps": 4, "per_device_train_batch_size": 4, "learning_rate": 1.0, "optim": "sgd"}
    plain = {"lr_scheduler_type": "constant", "save_strategy": "no", "report_to": [], "disable_tqdm": True}
    Trainer(
        model, transformers.TrainingArguments("run", **settings, **plain, use_cpu=True), None, rows, own_data=True
    ).train()

    accelerator, own = Accelerator(cpu=True), torch.full((2 + 4 * rank,), float(rank))
    decentralize(accelerator)
    loader = DataLoader(own, 2, sampler=torchdec.Sampler(own, torchdec.Network(), partition="local"))
    second, optimizer, loader = accelerator.prepare(mean := Mean(), torch.optim.SGD(mean.parameters(), 1.0), loader)
    for batch in loader:
        optimizer.zero_grad()
        accelerator.backward(second(batch)["loss"])
        optimizer.step()
    return model.x.item(), second.x.item()


def test_under_transformers_and_accelerate():
    assert with_transformers(2, under_transformers) == [pytest.approx((8 / 13, 0.75))] * 2
