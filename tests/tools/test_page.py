"""The examples of docs/other-tools.md, run from the page's text on four CPU processes."""

import os
import re

import torch
import torch.distributed as dist
from safetensors.torch import load_file
from torch.utils.data import DataLoader, TensorDataset

import torchdec
from tests.support import ROOT
from tests.tools.common import fit, flat, net, rows
from tests.tools.forking import with_lightning, with_transformers
from tests.tools.test_huggingface_checkpoints import Level, rows_of
from tests.tools.test_lightning_checkpoints import loader_of, module_of

SECTIONS = (ROOT / "docs/other-tools.md").read_text().split("\n## ")
EXAMPLES = [(part.split("\n")[0], code) for part in SECTIONS for code in re.findall(r"```py\n(.*?)```", part, re.S)]


def run(heading, **names):
    """The names after the example. Those given are what it takes for the reader's."""
    names |= {"torch": torch, "torchdec": torchdec}
    exec(dict(EXAMPLES)[heading].replace('"cuda"', '"cpu"'), names)
    return names


def test_no_example_is_left_out():
    headings = ["Lightning", "transformers", "accelerate", "Several processes as one agent"]
    assert [heading for heading, _ in EXAMPLES] == headings


def with_the_strategy(rank):
    import lightning

    module = module_of()
    module.train_dataloader, module.validation_step = lambda: loader_of(rank), None
    (optimizer,) = run("Lightning", lightning=lightning, module=module)["trainer"].optimizers
    return type(optimizer), optimizer.steps, bool(flat(module).isfinite().all())


def test_lightning():
    assert with_lightning(4, with_the_strategy) == [(torchdec.GradientTracking, 8, True)] * 4


def with_the_trainer(rank):
    import transformers

    args = transformers.TrainingArguments("out", max_steps=2, use_cpu=True, report_to=[], disable_tqdm=True)
    model = Level()
    run("transformers", model=model, args=args, own_rows=[{"labels": row["labels"]} for row in rows_of(rank)])
    dist.barrier()
    return model.weight.item()


def test_transformers():
    weights = with_transformers(4, with_the_trainer)
    assert weights == [load_file("final/model.safetensors")["weight"].item()] * 4 and weights[0] > 0


def with_the_accelerator(rank):
    from accelerate import Accelerator

    os.environ["ACCELERATE_USE_CPU"] = "true"
    model, loader = net(), DataLoader(TensorDataset(*rows(0)), 2)
    optimizer = torch.optim.Adam(model.parameters())
    names = run("accelerate", Accelerator=Accelerator, model=model, optimizer=optimizer, loader=loader)
    fit(names["model"], names["optimizer"], rank, 2)
    return names["network"].agents, len(names["loader"]), names["optimizer"].optimizer.steps


def test_accelerate():
    assert with_transformers(4, with_the_accelerator) == [(4, 2, 2)] * 4


def on_two_levels(rank):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    given = {"hosts": 2, "gpus": 2, "model": net(), "dataset": TensorDataset(*rows(0))}
    names = run("Several processes as one agent", init_device_mesh=init_device_mesh, fully_shard=fully_shard, **given)
    fit(names["model"], names["optimizer"], rank, 2)
    assert (names["network"].agents, names["optimizer"].steps) == (2, 2)
    return list(names["sampler"])


def test_several_processes_as_one_agent():
    shares = with_transformers(4, on_two_levels)  # which has imported FSDP2 already
    assert sorted(row for share in shares for row in share) == list(range(16))
