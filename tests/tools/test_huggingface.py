"""torchdec.huggingface on two real processes."""

from collections import UserDict
from functools import partial
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch.utils.data import BatchSampler, ChainDataset, DataLoader, TensorDataset

import torchdec
from tests.tools.common import LAZY, collectives, counting_collectives, fit, flat, net, our_warnings, rows
from tests.tools.forking import with_transformers


def text_of(agent):
    """One agent's text counts up through the first 16 tokens, and the other's down through the rest."""
    lines = [(torch.arange(8) + k) % 16 if agent == 0 else 31 - (torch.arange(8) + k) % 16 for k in range(12)]
    return [{"input_ids": line, "labels": line} for line in lines]


def gpt_trainer(rank, folder, **options):
    import transformers

    from torchdec.huggingface import Trainer

    class Counting(transformers.TrainerCallback):
        def on_step_end(self, *_, **__):
            held.append(collectives())

    torch.manual_seed(rank)
    sizes = {"vocab_size": 32, "n_positions": 8, "n_embd": 32, "n_layer": 1, "n_head": 2}
    model, held = transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)), []
    settings = {"max_steps": 100, "save_steps": 80, "per_device_train_batch_size": 4, "learning_rate": 0.01}
    arguments = transformers.TrainingArguments(folder, **settings, use_cpu=True, report_to=[], disable_tqdm=True)
    both = [*text_of(0), *text_of(1)]
    return Trainer(
        model, arguments, train_dataset=text_of(rank), eval_dataset=both, callbacks=[Counting()], **options
    ), held


def trains_a_gpt(rank, method):
    import transformers

    name, options = getattr(method, "func", method).__name__, {"method": method, "topology": LAZY, "own_data": True}
    trainer, held = gpt_trainer(rank, name, **options)
    before = trainer.evaluate()["eval_loss"]
    with counting_collectives(), our_warnings() as warned:
        trainer.train()
    assert len(set(held[:80])) == len(set(held[80:])) == 1 and not warned  # collectives only at the checkpoint
    own = flat(trainer.model)
    assert before > 3 and trainer.evaluate()["eval_loss"] < 1.0  # an agent's own text alone could give no less than 1.7
    trainer.save_model(f"{name}/final")
    assert torch.equal(flat(trainer.model), own)
    mean = trainer.network.average(own)
    assert torch.equal(mean, own) == (method is torchdec.LowRank)
    assert torch.equal(flat(transformers.GPT2LMHeadModel.from_pretrained(f"{name}/final")), mean)
    assert not any("torchdec" in path.read_text("latin-1") for path in Path(name, "final").iterdir())

    resumed, _ = gpt_trainer(rank, f"{name}-again", **options)
    resumed.train(f"{name}/checkpoint-80")
    assert torch.equal(flat(resumed.model), own)


def accelerates(rank):
    from accelerate import Accelerator

    from torchdec.huggingface import decentralize

    def prepared(singly=False):
        accelerator, model = Accelerator(cpu=True), net(rank)
        decentralize(accelerator, torchdec.GradientTracking, LAZY)
        if singly:
            model = accelerator.prepare_model(model)
            return accelerator, model, accelerator.prepare_optimizer(torch.optim.Adam(model.parameters(), 0.02))
        optimizer, model = accelerator.prepare(torch.optim.Adam(model.parameters(), 0.02), model)
        return accelerator, model, optimizer

    model = net(rank)
    fit(model, torchdec.GradientTracking(torch.optim.Adam(model.parameters(), 0.02), torchdec.Network(LAZY)), rank, 8)
    accelerator, *first = prepared(singly=True)
    fit(*first, rank, 4)
    accelerator.save_state("state")
    accelerator.save_model(first[0], "model")
    accelerator.wait_for_everyone()
    assert sorted(load_file("model/model.safetensors")) == sorted(model.state_dict())
    accelerator, *second = prepared()
    accelerator.load_state("state")
    for each in (first, second):
        fit(*each, rank, 4)
        assert torch.equal(flat(each[0]), flat(model))

    common = TensorDataset(*rows(0))
    share = torchdec.Sampler(common, torchdec.Network())
    loaders = [DataLoader(common, 2, sampler=share), DataLoader(common, batch_sampler=BatchSampler(share, 2, False))]
    with our_warnings() as warned:
        accelerator.prepare(torch.optim.lr_scheduler.StepLR(torch.optim.SGD(model.parameters()), 1))
        assert list(map(len, accelerator.prepare(*loaders, DataLoader(common, 2)))) == [4, 4, 4]
        accelerator.prepare(DataLoader(TensorDataset(*rows(rank)), 2))
        accelerator.prepare(DataLoader([UserDict(x=row.numpy()) for row in rows(rank)[0]], 2))
        accelerator.prepare(DataLoader(ChainDataset([]), 2))
    told = ["steps a prepared scheduler 2 times", "data sets differ", "data sets differ", "a stream is taken"]
    assert all(part in warning for part, warning in zip(told, warned, strict=True)), warned
    with pytest.raises(torchdec.InputError, match="AcceleratedOptimizer unscales and accumulates"):
        torchdec.Gossip(Accelerator(cpu=True).prepare(torch.optim.SGD(model.parameters())), torchdec.Network())


@pytest.mark.parametrize(
    "method", [torchdec.LowRank, torchdec.GradientTracking, partial(torchdec.LocalSteps, period=3)]
)
def test_a_gpt_learns_both_texts_without_ddp_resumes_exactly_and_loads_without_torchdec(method):
    with_transformers(2, trains_a_gpt, method)


def test_accelerate_equals_a_loop_by_hand_resumes_exactly_and_explains():
    with_transformers(2, accelerates)
