"""The runs behind tests/fixtures/agent-file-format-N, in public names, so that any release can store them.

python -m tests.tools.stored FOLDER
"""

import json
import os
import shutil
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdec
from tests.tools.common import LAZY, fit, flat, net, rows
from tests.tools.forking import with_lightning, with_transformers


def under_lightning(rank, resume=None):
    import lightning
    from lightning.pytorch.callbacks import LambdaCallback

    from torchdec.lightning import Strategy

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(nn.Dropout(0.2), net(rank))

        def training_step(self, batch, _):
            return (self.net(batch[0]) - batch[1]).square().mean()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.02)

    def save(trainer, _):
        if trainer.current_epoch == 0:
            trainer.save_checkpoint("lightning/first.ckpt")

    module = Module()
    lightning.Trainer(
        strategy=Strategy(torchdec.GradientTracking, LAZY, own_data=True),
        accelerator="cpu",
        devices=2,
        max_epochs=2,
        callbacks=[LambdaCallback(on_train_epoch_end=save)],
        **dict.fromkeys(("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing"), False),
    ).fit(module, DataLoader(TensorDataset(*rows(rank)), 4), ckpt_path=resume and f"{resume}/lightning/first.ckpt")
    return flat(module).tolist()


def under_transformers(rank, resume=None):
    import transformers

    from torchdec.huggingface import Trainer

    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = net(rank)

        def forward(self, x, labels):
            return {"loss": (self.net(x) - labels).square().mean()}

    settings = {"max_steps": 6, "save_steps": 4, "per_device_train_batch_size": 4, "learning_rate": 0.02}
    arguments = transformers.TrainingArguments(
        "transformers", **settings, use_cpu=True, report_to=[], disable_tqdm=True
    )
    own = [{"x": x, "labels": y} for x, y in zip(*rows(rank), strict=True)]
    options = {"method": torchdec.GradientTracking, "topology": LAZY, "own_data": True}
    trainer = Trainer(Model(), arguments, train_dataset=own, **options)
    trainer.train(resume and f"{resume}/transformers/checkpoint-4")
    return flat(trainer.model).tolist()


def under_accelerate(rank, resume=None):
    from accelerate import Accelerator

    from torchdec.huggingface import decentralize

    accelerator, model = Accelerator(cpu=True), net(rank)
    decentralize(accelerator, torchdec.GradientTracking, LAZY)
    model, optimizer = accelerator.prepare(model, torch.optim.Adam(model.parameters(), 0.02))
    if resume:
        accelerator.load_state(f"{resume}/accelerate")
    else:
        fit(model, optimizer, rank, 4)
        accelerator.save_state("accelerate")
        dist.barrier()
    fit(model, optimizer, rank, 4)
    return flat(model).tolist()


RUNS = {
    "lightning": (with_lightning, under_lightning),
    "transformers": (with_transformers, under_transformers),
    "accelerate": (with_transformers, under_accelerate),
}


def store(folder):
    """The checkpoints, and each agent's weights at the end of the unbroken runs."""
    os.makedirs(folder)
    os.chdir(folder)
    ends = {name: spawn(2, run) for name, (spawn, run) in RUNS.items()}
    Path("ends.json").write_text(json.dumps(ends) + "\n")
    shutil.rmtree("transformers/checkpoint-6")
    # These runs draw nothing, and need neither the generators nor the pickled arguments.
    for pattern in ("training_args.bin", "rng_state_*", "random_states_*"):
        for path in Path().rglob(pattern):
            path.unlink()


if __name__ == "__main__":
    from tests.tools import stored  # whose functions other processes can import

    stored.store(sys.argv[1])
