"""Checks of the data that a tool is given. All processes call them together."""

from __future__ import annotations

import contextlib
import random
import warnings
from collections.abc import Sized
from typing import Any

import numpy as np
import torch
from torch.utils.data import IterableDataset

from torchdec._integrations.checksums import crcs_of
from torchdec._utils.errors import InputError
from torchdec.data import Sampler
from torchdec.network import Network


def sampler_of(loader: object) -> object:
    batches = getattr(loader, "batch_sampler", None)
    return getattr(batches, "sampler", getattr(loader, "sampler", None))


def check_batches(loader: Sized, network: Network, limit: int | None = None) -> None:
    count = None
    with contextlib.suppress(TypeError, NotImplementedError):
        count = len(loader) if limit is None else min(len(loader), limit)
    counts = network.members.gather(count)
    if len(set(counts)) > 1:
        raise InputError(
            f"the agents have {counts} batches an epoch, and must take equally many steps; cut or "
            "repeat their rows to one length, or give each a RandomSampler with the same num_samples"
        )


def count_rows(loader: object, network: Network, is_for_training: bool) -> None:
    """Have the agents weighed by the rows behind a loader, or as its `Sampler` says, whichever network that has."""
    sampler, rows = sampler_of(loader), 0
    with contextlib.suppress(TypeError, NotImplementedError):
        rows = len(getattr(loader, "dataset", ()))
    sizes = network.members.gather(rows)
    shares = vars(sampler).get("_sizes") if isinstance(sampler, Sampler) else network.weighting.add(sizes, all(sizes))
    if shares is not None and is_for_training:
        network.weighting.train_on(shares)


def warn_if_not_common(dataset: object, network: Network, remedy: str) -> None:
    """For a data set that the tool is about to divide among the agents."""
    if network.agents == 1:
        return
    first, *others = network.members.gather(_fingerprint(dataset))
    if isinstance(dataset, IterableDataset):
        fault = "a stream is taken to be the same on all agents; if each has its own,"
    elif any(theirs != first for theirs in others):
        fault = f"the agents' data sets differ, and yet each reads only one row in {network.agents} of its own;"
    else:
        return
    warnings.warn(f"{fault} {remedy}", stacklevel=2)


def _fingerprint(dataset: Any) -> list[int] | None:
    """Its length and its first and last item, read with the same random numbers on all agents."""
    if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__") or not len(dataset):
        return None
    python, numpy = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            for seed in (random.seed, np.random.seed, torch.default_generator.manual_seed):
                seed(0)
            items = [dataset[0], dataset[len(dataset) - 1]]
    except (KeyError, TypeError, IndexError):  # it takes other keys than row numbers
        items = []
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
    return [len(dataset), *crcs_of(items)]
