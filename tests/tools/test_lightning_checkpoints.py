"""Under Lightning, the model that is scored, chosen as best and saved is one and the same."""

import os
import shutil
import signal
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdec
from tests.tools.common import LAZY, flat, net, our_warnings, rows
from tests.tools.forking import files_in, move_to_own_disk, with_lightning


def module_of(sync_dist=True, dropout=0.0):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(dropout), net())

        def training_step(self, batch, _):
            return (self.net(batch[0]) - batch[1]).square().mean()

        def validation_step(self, batch, index):
            self.log("loss", self.training_step(batch, index), sync_dist=sync_dist)

        test_step = validation_step

        def predict_step(self, batch, _):
            return self.net(batch[0])

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.05)

    return Module()


def trainer_of(epochs, *callbacks, **options):
    import lightning

    from torchdec.lightning import Strategy

    return lightning.Trainer(
        strategy=Strategy(torchdec.GradientTracking, LAZY, own_data=True, timeout=60),
        accelerator="cpu",
        devices=2,
        max_epochs=epochs,
        callbacks=list(callbacks),
        enable_checkpointing=any(hasattr(each, "best_model_path") for each in callbacks),
        **dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary"), False),
        **options,
    )


def saver_of(folder="saved", **options):
    from lightning.pytorch.callbacks import ModelCheckpoint

    return ModelCheckpoint(folder, "{epoch}", **options)


def averaging(kind):
    from lightning.pytorch.callbacks import EMAWeightAveraging, StochasticWeightAveraging

    swa = StochasticWeightAveraging(0.01, swa_epoch_start=2, device=None)
    return {"plain": [], "ema": [EMAWeightAveraging(decay=0.8)], "swa": [swa]}[kind]


def loader_of(rank, shuffle=False):
    return DataLoader(TensorDataset(*rows(rank)), 4, shuffle)


def fitted(rank, trainer, module=None, resume=None, shuffle=False):
    module = module or module_of()
    torch.manual_seed(rank)
    trainer.fit(module, loader_of(rank, shuffle), loader_of(rank), ckpt_path=resume, weights_only=False)
    dist.barrier()
    return module


def values_of(module):
    return torch.cat([each.flatten() for each in module.state_dict().values()])


def mean_state(module):
    states = [None, None]
    dist.all_gather_object(states, module.state_dict())
    return {name: ((value + states[1][name]) / 2).to(value.dtype) for name, value in states[0].items()}


@torch.no_grad()
def outputs_of(state, agent):
    module = module_of().eval()
    module.load_state_dict(state)
    return module.net(rows(agent)[0])


def loss_of(state, agents=(0, 1)):
    return sum(float((outputs_of(state, k) - rows(k)[1]).square().mean()) for k in agents) / len(agents)


def state_in(path):
    return torch.load(path, weights_only=False)["state_dict"]


def scores_what_it_saves(rank, kind, on_epoch_end):
    from lightning.pytorch.callbacks import EarlyStopping

    saver = saver_of(monitor="loss", save_top_k=-1, save_on_train_epoch_end=on_epoch_end)
    stopper = EarlyStopping("loss", patience=9)
    with our_warnings() as warned:
        fitted(rank, trainer_of(3, saver, stopper, *averaging(kind)))
    losses = {path: loss_of(state_in(path)) for path in saver.best_k_models}
    assert len(losses) >= 3 and not warned, warned
    assert {path: float(score) for path, score in saver.best_k_models.items()} == pytest.approx(losses, rel=1e-5)
    assert saver.best_model_path == min(losses, key=losses.get)
    assert float(stopper.best_score) == pytest.approx(min(losses.values()), rel=1e-5)


@pytest.mark.parametrize(("kind", "on_epoch_end"), [("plain", True), ("plain", False), ("ema", False), ("swa", True)])
def test_a_checkpoints_score_is_that_of_its_model(kind, on_epoch_end):
    with_lightning(2, scores_what_it_saves, kind, on_epoch_end)


def resumes_exactly(rank, kind, on_epoch_end, steps):
    def run(folder, resume=None):
        saver = saver_of(folder, save_top_k=-1, save_on_train_epoch_end=on_epoch_end)
        trainer = trainer_of(4 if steps < 0 else -1, saver, *averaging(kind), max_steps=steps)
        return values_of(fitted(rank, trainer, module_of(dropout=0.2), resume, shuffle=True))

    assert torch.equal(run("whole"), run("again", "whole/epoch=2.ckpt"))


@pytest.mark.parametrize(
    ("kind", "on_epoch_end", "steps"),
    [("plain", False, -1), ("plain", False, 16), ("plain", True, 16), ("ema", True, -1), ("swa", True, -1)],
)
def test_a_resume_after_a_validation_equals_the_unbroken_run(kind, on_epoch_end, steps):
    with_lightning(2, resumes_exactly, kind, on_epoch_end, steps)


def leaves_training_alone(rank):
    """Whatever the hooks do: save in the middle, or swap weights in and out at different depths."""
    from lightning.pytorch.callbacks import LambdaCallback

    own, seen = {}, []

    def swap_in(_, module):
        own.update({name: value.clone() for name, value in module.state_dict().items()})
        module.load_state_dict({name: value * 2 for name, value in own.items()})

    def save(trainer, module):
        trainer.save_checkpoint("inside.ckpt")
        seen.append(values_of(module))

    expected = values_of(fitted(rank, trainer_of(2, limit_val_batches=0)))
    module = fitted(rank, trainer_of(2, LambdaCallback(on_validation_epoch_end=save)))
    assert torch.equal(values_of(module), expected)
    assert torch.equal(seen[-1], torch.cat([each.flatten() for each in mean_state(module).values()]))
    torch.testing.assert_close(state_in("inside.ckpt"), mean_state(module))
    stored = torch.load(f"inside.ckpt.agent-{rank}")["weights"]
    assert torch.equal(stored["net.2.0.weight"], module.net[2][0].weight)
    for end in ("on_validation_epoch_end", "on_validation_end"):
        swapping = LambdaCallback(on_validation_start=swap_in, **{end: lambda _, m: m.load_state_dict(own)})
        assert torch.equal(values_of(fitted(rank, trainer_of(2, swapping))), expected), end


def evaluates_the_mean_without_a_path(rank):
    trainer = trainer_of(2)
    module = fitted(rank, trainer)
    own, mean = values_of(module), mean_state(module)
    for evaluate in (trainer.validate, trainer.test, trainer_of(1).test):
        assert evaluate(module, loader_of(rank), verbose=False)[0]["loss"] == pytest.approx(loss_of(mean), rel=1e-5)
    torch.testing.assert_close(torch.cat(trainer.predict(module, loader_of(rank))), outputs_of(mean, rank))
    assert torch.equal(values_of(module), own)
    assert not any(type(each).__name__ == "LambdaCallback" for each in trainer.callbacks)

    loaded = module_of()  # on agent 0 alone, as DDP allows
    if rank == 0:
        loaded.load_state_dict(mean)
    assert trainer.test(loaded, loader_of(rank), verbose=False)[0]["loss"] == pytest.approx(loss_of(mean), rel=1e-5)


def agrees_on_the_best_without_sync_dist(rank):
    module, saver = module_of(sync_dist=False), saver_of(monitor="loss", save_top_k=-1)
    saver.filename = "{loss:.4f}"
    trainer = trainer_of(3, saver)
    with our_warnings() as warned:
        fitted(rank, trainer, module)
    assert len(set(warned)) == 1 and "differ in 'loss'" in warned[0] and "sync_dist=True" in warned[0]
    best = state_in(saver.best_model_path)
    assert float(saver.best_model_score) == pytest.approx(loss_of(best, [0]), rel=1e-5)
    tested = trainer.test(module, loader_of(rank), ckpt_path="best", verbose=False)[0]["loss"]
    assert tested == pytest.approx(loss_of(best, [rank]), rel=1e-5)


def takes_no_step_while_swa_updates_batch_norm(rank):
    (swa,) = averaging("swa")
    trainer = trainer_of(3, swa)
    with our_warnings() as warned:
        module = fitted(rank, trainer)
    assert not warned and trainer.optimizers[0].steps == 12
    assert torch.equal(flat(module), flat(swa._average_model))


def works_without_a_shared_disk(rank):
    move_to_own_disk(rank)

    def run(epochs, resume=None, folder="saved"):
        saver = saver_of(monitor="loss", mode="min", save_last=True)
        saver.dirpath = folder  # Lightning would make it absolute, and so shared
        trainer = trainer_of(epochs, saver)
        return trainer, fitted(rank, trainer, resume=resume)

    trainer, module = run(3)
    best = os.path.basename(trainer.checkpoint_callback.best_model_path)
    endings = [f".agent-{rank}", ""][: 2 - rank]
    assert files_in("saved") == sorted(name + ending for name in (best, "last.ckpt") for ending in endings)
    tested = trainer.test(module, loader_of(rank), ckpt_path="best", verbose=False)[0]["loss"]
    assert tested == pytest.approx(loss_of(state_in(f"../host0/saved/{best}")), rel=1e-5)
    with pytest.raises(torchdec.InputError, match="agent 1 has found no checkpoint"):
        run(4, "last")
    with pytest.raises(FileNotFoundError, match="agent 0 has no checkpoint"):
        run(4, "misspelt.ckpt")
    assert torch.equal(values_of(run(4, "saved/last.ckpt")[1]), values_of(run(4, folder="whole")[1]))


def rotates_without_a_shared_disk(rank):
    move_to_own_disk(rank)
    saver = saver_of()
    saver.dirpath = "saved"
    fitted(rank, trainer_of(3, saver))
    assert files_in("saved") == ["epoch=2.ckpt", f"epoch=2.ckpt.agent-{rank}"][rank:]


def under_slurm(rank):
    os.environ.update(SLURM_NTASKS="2", SLURM_JOB_NAME="job", SLURM_JOB_ID="7", SLURM_NODEID="0")
    os.environ.update(SLURM_PROCID=str(rank), SLURM_LOCALID=str(rank), SLURM_NTASKS_PER_NODE="2")


def is_requeued(rank, has_shared_disk):
    """Only agent 1 gets the signal, and that inside a step."""
    from lightning.pytorch.callbacks import LambdaCallback

    under_slurm(rank)
    if not has_shared_disk:
        move_to_own_disk(rank)
    history, starts = {}, []

    def send(trainer, *_):
        if rank == 1 and trainer.global_step == starts[-1][0]:
            signal.raise_signal(signal.SIGUSR1)

    hooks = LambdaCallback(
        on_train_start=lambda trainer, module: starts.append((trainer.global_step, values_of(module))),
        on_after_backward=send,
        on_train_batch_end=lambda trainer, module, *_: history.update({trainer.global_step: values_of(module)}),
    )
    for job in range(3):
        before = dict(history)
        with mock.patch("lightning.pytorch.trainer.connectors.signal_connector.call", return_value=0) as scontrol:
            fitted(rank, trainer_of(2, hooks, default_root_dir="."))
        assert scontrol.call_args_list == [mock.call(["scontrol", "requeue", "7"])] * (rank == 0)
        assert starts[-1][0] == job and (job == 0 or torch.equal(starts[-1][1], before[job]))
        assert Path(f"hpc_ckpt_{job + 1}.ckpt").exists() == (has_shared_disk or rank == 0)


@pytest.mark.parametrize("has_shared_disk", [True, False])
def test_slurms_requeue_saves_all_agents_at_one_step_and_resumes(has_shared_disk):
    with_lightning(2, is_requeued, has_shared_disk)


def resumes_a_requeue_with_the_earlier_names(rank):
    fitted(rank, trainer_of(1, saver_of()))
    for ending in ("", ".agent-0", ".agent-1") * (rank == 0):
        shutil.copy(f"saved/epoch=0.ckpt{ending}", f"hpc_ckpt_1.ckpt{ending}")
    expected = values_of(fitted(rank, trainer_of(2, default_root_dir="elsewhere")))
    under_slurm(rank)
    trainer = trainer_of(2)
    assert torch.equal(values_of(fitted(rank, trainer)), expected) and trainer.ckpt_path


@pytest.mark.parametrize(
    "case",
    [
        leaves_training_alone,
        evaluates_the_mean_without_a_path,
        agrees_on_the_best_without_sync_dist,
        takes_no_step_while_swa_updates_batch_norm,
        works_without_a_shared_disk,
        rotates_without_a_shared_disk,
        resumes_a_requeue_with_the_earlier_names,
    ],
)
def test_the_strategy(case):
    with_lightning(2, case)


def forks_its_agents(_):
    import lightning

    from torchdec.lightning import Strategy

    dist.destroy_process_group()
    for name in ("RANK", "LOCAL_RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE"):
        del os.environ[name]
    module, strategy = module_of(), Strategy(torchdec.Gossip, LAZY, start_method="fork")
    options = {"accelerator": "cpu", "devices": 2, "max_epochs": 1, "logger": False, "enable_progress_bar": False}
    lightning.Trainer(strategy=strategy, callbacks=[saver_of()], **options).fit(module, loader_of(0))
    torch.testing.assert_close(module.state_dict(), state_in("saved/epoch=0.ckpt"), rtol=0, atol=0)


def test_a_script_that_outlives_its_agents_gets_their_mean():
    with_lightning(1, forks_its_agents)
