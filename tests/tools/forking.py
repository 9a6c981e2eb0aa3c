"""Agents that fork from a process which has imported a slow tool once, so that each test can have its own."""

import functools
import gc
import importlib
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

from tests import support

_LOCAL = {"MASTER_ADDR": "127.0.0.1", "HF_HUB_OFFLINE": "1"}


@functools.cache
def _parent():
    return ProcessPoolExecutor(1, mp_context=support.CONTEXT)


def spawn_with(modules, processes, function, *arguments):
    """As `spawn`, in processes that have these modules already."""
    return _parent().submit(_fork, modules, os.getcwd(), processes, function, *arguments).result()


def _fork(modules, folder, processes, function, *arguments):
    os.chdir(folder)
    os.environ.update(_LOCAL, LOCAL_WORLD_SIZE=str(processes))
    torch.set_num_threads(1)
    for module in modules:
        importlib.import_module(module)
    gc.freeze()  # the tools collect often, which would copy every page in each agent
    support.CONTEXT = multiprocessing.get_context("fork")
    return support.spawn(processes, function, *arguments)


with_lightning = functools.partial(spawn_with, ["torchdec.lightning"])
with_transformers = functools.partial(
    spawn_with, ["torchdec.huggingface", "transformers.models.gpt2.modeling_gpt2", "transformers.optimization"]
)


def move_to_own_disk(rank):
    """Relative paths then lead to a folder that no other agent sees."""
    Path(f"host{rank}").mkdir()
    os.chdir(f"host{rank}")


def files_in(folder):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file())
