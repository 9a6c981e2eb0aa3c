"""torchdec.lightning on two real processes."""

import os
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdec
from tests.tools.common import LAZY, collectives, counting_collectives, flat, net, our_warnings, rows
from tests.tools.forking import with_lightning


def module_of(dropout=0.0):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net, self.held = nn.Sequential(nn.Dropout(dropout), net(int(os.environ["RANK"]))), []

        def training_step(self, batch, _):
            self.held.append(collectives())
            self.log("own", self.global_rank - self.current_epoch * 1.0)
            return (self.net(batch[0]) - batch[1]).square().mean()

        def configure_optimizers(self):
            optimizer = torch.optim.Adam(self.parameters(), 0.02)
            return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.8)]

    return Module()


def trainer_of(strategy, epochs, **options):
    import lightning

    quiet = dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False)
    return lightning.Trainer(strategy=strategy, accelerator="cpu", devices=2, max_epochs=epochs, **quiet, **options)


def fitted(rank, method, epochs, resume=None, dropout=0.3, folder="run", **options):
    from torchdec.lightning import Strategy

    module, loader = module_of(dropout), DataLoader(TensorDataset(*rows(rank)), 4)
    trainer = trainer_of(Strategy(method, LAZY, own_data=True), epochs, default_root_dir=folder, **options)
    trainer.fit(module, loader, ckpt_path=resume)
    return module, trainer


def by_hand(rank, method, clip=None):
    model = net(rank)
    optimizer = method(torch.optim.Adam(model.parameters(), 0.02), torchdec.Network(LAZY))
    for _ in range(2):
        for x, y in DataLoader(TensorDataset(*rows(rank)), 4):
            optimizer.zero_grad()
            with torch.autocast("cpu", enabled=bool(clip)):
                loss = (model(x) - y).square().mean()
            loss.backward()
            nn.utils.clip_grad_norm_(model.parameters(), clip or 1e9)
            optimizer.step()
        optimizer.param_groups[0]["lr"] *= 0.8
    return flat(model)


def trains_and_resumes(rank, method):
    with counting_collectives(["broadcast"]), our_warnings() as warned:  # Lightning's own, of a flag for SIGTERM
        module, _ = fitted(rank, method, 2, dropout=0.0, folder="plain")
    assert torch.equal(flat(module), by_hand(rank, method)) and not warned
    assert len(set(module.held[:4])) == len(set(module.held[4:])) == 1  # no collective within an epoch
    half, trainer = fitted(rank, method, 2)
    path = trainer.checkpoint_callback.best_model_path
    saved = torch.load(path, weights_only=True)["state_dict"]
    mean = torchdec.Network().average(flat(half))
    torch.testing.assert_close(torch.cat([each.flatten() for each in saved.values()]), mean)
    torch.distributed.barrier()
    assert torch.equal(flat(fitted(rank, method, 4, path)[0]), flat(fitted(rank, method, 4, folder="whole")[0]))
    torch.distributed.barrier()
    assert len(list(Path("whole").rglob("*.ckpt*"))) == 3  # the older ones have gone with their checkpoints


def names_its_files_after_agent_0(rank):
    from lightning.pytorch.callbacks import ModelCheckpoint

    fitted(rank, torchdec.Gossip, 3, callbacks=[ModelCheckpoint("named", "{own:.0f}", monitor="own")])
    torch.distributed.barrier()
    assert sorted(os.listdir("named")) == ["own=-2.ckpt", "own=-2.ckpt.agent-0", "own=-2.ckpt.agent-1"]


def clips_in_mixed_precision(rank):
    from lightning.pytorch.plugins import MixedPrecision

    method, options = (
        torchdec.GradientTracking,
        {"dropout": 0.0, "gradient_clip_val": 0.1, "enable_checkpointing": False},
    )
    expected = by_hand(rank, method, clip=0.1)
    assert torch.equal(flat(fitted(rank, method, 2, precision="bf16-mixed", **options)[0]), expected)
    # At this scale only one of the agents overflows, and the other must not wait for it.
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0 ** (20 if rank else 4))
    module, trainer = fitted(rank, method, 2, plugins=[MixedPrecision("16-mixed", "cpu", scaler)], **options)
    assert flat(module).isfinite().all() and trainer.optimizers[0].steps == 8
    assert (scaler.get_scale() < 2.0**20) if rank else scaler.get_scale() == 16


def is_told_what_to_do(rank):
    from torchdec.lightning import Strategy

    def fit(loader, resume=None, **options):
        trainer_of(Strategy(**options), 2, enable_checkpointing=False).fit(module_of(), loader, ckpt_path=resume)

    own, common = TensorDataset(*rows(rank)), TensorDataset(*rows(0))
    with our_warnings() as warned:
        fit(DataLoader(common, 4))
        fit(DataLoader(own, 4))
    assert len(warned) == 1 and "give Strategy own_data=True" in warned[0]
    with pytest.raises(torchdec.InputError, match="Sampler's share again"):
        fit(DataLoader(common, 4, sampler=torchdec.Sampler(common, torchdec.Network())))
    with pytest.raises(torchdec.InputError, match=r"the agents have \[4, 8\] batches"):
        fit(DataLoader(own, 4 - 2 * rank), own_data=True)
    with pytest.raises(torchdec.InputError, match=r"the agents have \[4, 6\] batches"):
        trainer_of(Strategy(own_data=True), 1, limit_train_batches=6).fit(module_of(), DataLoader(own, 4 - 2 * rank))
    with pytest.raises(torchdec.InputError, match="method must be a wrapper"):
        Strategy(torchdec.Mudag)

    under_ddp = trainer_of("ddp", 1, enable_checkpointing=False)
    under_ddp.fit(module_of(), DataLoader(common, 4))
    under_ddp.save_checkpoint("ddp.ckpt")
    fit(DataLoader(common, 4), "ddp.ckpt")
    path = fitted(rank, torchdec.Gossip, 1, folder="lost")[1].checkpoint_callback.best_model_path
    if rank:
        Path(f"{path}.agent-1").unlink()
    with pytest.raises(torchdec.InputError, match=r"ckpt\.agent-1 is missing"):
        fit(DataLoader(common, 4), path)


@pytest.mark.parametrize(
    "method", [torchdec.GradientTracking, torchdec.LowRank, partial(torchdec.LocalSteps, period=3)]
)
def test_the_strategy_equals_a_loop_by_hand_and_resumes_exactly(method):
    with_lightning(2, trains_and_resumes, method)


@pytest.mark.parametrize("case", [names_its_files_after_agent_0, clips_in_mixed_precision, is_told_what_to_do])
def test_the_strategy(case):
    with_lightning(2, case)
