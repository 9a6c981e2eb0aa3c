"""Under transformers and accelerate: the best model, rotation and resumes with any disks, and the samplers."""

import os
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from safetensors.torch import load_file
from torch import nn

import torchdec
from tests.tools.common import LAZY, fit, flat, net
from tests.tools.forking import files_in, move_to_own_disk, with_transformers


class Level(nn.Module):
    """Fits one number to the labels, and notes those that it trains on."""

    def __init__(self):
        super().__init__()
        self.weight, self.batches = nn.Parameter(torch.zeros(1)), []
        self.register_buffer("seen", torch.zeros(1))

    def forward(self, labels, input_ids=None):
        if self.training:
            self.batches.append(labels.tolist())
            self.seen += labels.mean()
        return {"loss": (self.weight - labels).square().mean()}


def trainer_of(rows, folder="out", own_data=True, **settings):
    """Evaluation is best at 0.4, which training passes early."""
    import transformers

    from torchdec.huggingface import Trainer

    quiet = {"use_cpu": True, "report_to": [], "disable_tqdm": True, "ddp_timeout": 60}
    return Trainer(
        Level(),
        transformers.TrainingArguments(folder, learning_rate=0.2, **quiet, **settings),
        data_collator=lambda batch: {"labels": torch.tensor([row["labels"] for row in batch])},
        train_dataset=rows,
        eval_dataset=[{"labels": 0.4, "input_ids": [0]}] * 4,
        method=torchdec.GradientTracking,
        topology=LAZY,
        own_data=own_data,
    )


def rows_of(agent):
    return [{"labels": 1.0 + 16 * agent + k, "input_ids": [0] * (1 + k % 5)} for k in range(16)]


def keeps_the_best(rank, has_shared_disk, settings, kept):
    if not has_shared_disk:
        move_to_own_disk(rank)
    steps = {"max_steps": 8, "eval_strategy": "steps", "eval_steps": 2, "save_steps": 2}
    trainer = trainer_of(rows_of(rank), **steps | settings, load_best_model_at_end=True)
    trainer.train()
    trainer.save_model("final")
    dist.barrier()
    first = Path("." if has_shared_disk else "../host0")
    best = load_file(first / "out/checkpoint-2/model.safetensors")
    assert trainer.state.best_model_checkpoint == "out/checkpoint-2"
    assert trainer.state.best_metric == pytest.approx(float(best["weight"] - 0.4) ** 2, rel=1e-4)
    for state in (load_file(first / "final/model.safetensors"), trainer.model.state_dict()):
        torch.testing.assert_close(dict(state), best, rtol=0, atol=0)
    if rank == 0 or not settings.get("save_only_model"):
        assert {name.split("/")[0] for name in files_in("out")} == {f"checkpoint-{step}" for step in kept}


@pytest.mark.parametrize(
    ("has_shared_disk", "settings", "kept"),
    [
        (True, {"save_total_limit": 2}, [2, 8]),
        (False, {"save_total_limit": 2}, [2, 8]),
        (False, {"save_total_limit": 1}, [2]),
        (False, {"save_only_model": True}, [2, 4, 6, 8]),
        (False, {"max_steps": 2}, [2]),
    ],
)
def test_all_agents_end_with_the_best_model_and_rotate_alike(has_shared_disk, settings, kept):
    with_transformers(2, keeps_the_best, has_shared_disk, settings, kept)


def rotates_without_a_shared_disk(rank):
    move_to_own_disk(rank)
    Path("out/checkpoint-1" if rank else "out").mkdir(parents=True)  # which is not ours
    trainer_of(rows_of(rank), max_steps=8, save_steps=2, save_total_limit=2).train()
    assert sorted(os.listdir("out")) == ["checkpoint-1", "checkpoint-6", "checkpoint-8"][1 - rank :]


def resumes_without_a_shared_disk(rank):
    from accelerate import PartialState

    move_to_own_disk(rank)
    settings = {"max_steps": 6, "save_steps": 3}
    trainer_of(rows_of(rank), **settings).train()
    with pytest.raises(torchdec.InputError, match=r"agent 1: .*save_on_each_node=True"):
        trainer_of(rows_of(rank), **settings).train(True)
    ends = []
    for resume in (None, "each/checkpoint-3"):
        trainer = trainer_of(rows_of(rank), "each", **settings, save_on_each_node=True)
        trainer.args.distributed_state.local_process_index = PartialState().local_process_index = 0
        trainer.train(resume)
        ends.append(trainer.model.state_dict())
    torch.testing.assert_close(*ends, rtol=0, atol=0)


def reads_every_row(rank, own_data):
    import transformers

    field = transformers.TrainingArguments.__dataclass_fields__.get("train_sampling_strategy")
    choices = [{field.name: each} for each in field.metadata["choices"]] if field else [{}, {"group_by_length": True}]
    rows = rows_of(rank) if own_data else rows_of(0) + rows_of(1)
    sizes = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 2, "num_train_epochs": 2}
    for choice in choices:
        step = 4 if "group_by_length" in str(choice) else 5  # which is inside the second epoch
        trainer = trainer_of(rows, own_data=own_data, **sizes, **choice, save_steps=step)
        trainer.train()
        batches = trainer.model.batches
        assert trainer.state.global_step == 8, choice
        for epoch in (batches[:8], batches[8:]):
            read = [label for batch in epoch for label in batch]
            if not own_data:
                read = [label for theirs in trainer.network.members.gather(read) for label in theirs]
            assert sorted(read) == [row["labels"] for row in rows], choice
        assert (batches[:8] == batches[8:]) == ("sequential" in choice.values()), choice
        resumed = trainer_of(rows, "again", own_data, **sizes, **choice)
        resumed.train(f"out/checkpoint-{step}")
        assert resumed.model.batches == batches[2 * step :], choice


@pytest.mark.parametrize("own_data", [True, False])
def test_every_sampling_strategy_reads_each_row_once_an_epoch_and_resumes(own_data):
    with_transformers(2, reads_every_row, own_data)


def accelerated(rank, method, **options):
    from accelerate import Accelerator

    from torchdec.huggingface import decentralize

    accelerator, model = Accelerator(cpu=True, **options), net(rank)
    decentralize(accelerator, method, LAZY)
    model, optimizer = accelerator.prepare(model, torch.optim.Adam(model.parameters(), 0.02))
    fit(model, optimizer, rank, 4)
    return accelerator, model, optimizer


def saves_the_mean_model(rank):
    accelerator, model, optimizer = accelerated(rank, torchdec.GradientTracking)
    states = [None, None]
    dist.all_gather_object(states, model.state_dict())
    mean = {name: (value + states[1][name]) / 2 for name, value in states[0].items()}
    with optimizer.optimizer.solution(average=True):
        accelerator.save_model(model, "mean")
    dist.barrier()
    torch.testing.assert_close(load_file("mean/model.safetensors"), mean)
    torch.testing.assert_close(model.state_dict(), states[rank], rtol=0, atol=0)
    if rank == 0:
        accelerator.save_model(model, "alone")
    dist.barrier()
    torch.testing.assert_close(load_file("alone/model.safetensors"), states[0], rtol=0, atol=0)


def rotates_and_loads_accelerates_states(rank):
    from accelerate import PartialState
    from accelerate.utils import ProjectConfiguration

    move_to_own_disk(rank)
    project = ProjectConfiguration(".", automatic_checkpoint_naming=True, total_limit=2, save_on_each_node=True)
    accelerator, model, optimizer = accelerated(rank, torchdec.Gossip, project_config=project)
    PartialState().local_process_index = 0
    for _ in range(4):
        accelerator.save_state()
    assert sorted(os.listdir("checkpoints")) == ["checkpoint_2", "checkpoint_3"]
    saved = flat(model)
    fit(model, optimizer, rank, 1)
    accelerator.load_state()
    assert torch.equal(flat(model), saved)


@pytest.mark.parametrize(
    "case",
    [
        rotates_without_a_shared_disk,
        resumes_without_a_shared_disk,
        saves_the_mean_model,
        rotates_and_loads_accelerates_states,
    ],
)
def test_the_integration(case):
    with_transformers(2, case)
