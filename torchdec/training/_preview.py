"""preview=true: a site's own part of the set-up, with each message shown instead of sent."""

from __future__ import annotations

import contextlib
import dataclasses
import json
from collections.abc import Iterator, Mapping
from typing import TypeVar

from torch import Tensor

from torchdec._utils.errors import counted
from torchdec.network.internal import Members
from torchdec.training.config.settings import Config
from torchdec.training.tasks.choice import classifies
from torchdec.training.tasks.findings import profile
from torchdec.training.tasks.shards import Shards, load_shards
from torchdec.training.tasks.terms import Terms

T = TypeVar("T")

_LATER = """
Then, as sums over this site's rows:
  in each step, a model or a gradient; under algorithm=newton, the loss, its gradient and its Hessian
  in each evaluation, the loss and the number of test rows that the model gets right
  at the end, counts by class and by prediction, a histogram of the log odds, and its figures in sites.csv
A sum over few rows reveals those rows. Settings, timings and a checksum of the rows are sent too.
Nothing was sent, and nobody was contacted."""


class _Rehearsal(Members):
    """The first of two processes, of which the other never says anything."""

    def __init__(self) -> None:
        super().__init__(None, 2, 0.0, place=(0, 2))
        self.messages: list[object] = []

    def gather(self, value: T) -> list[T]:
        text = json.dumps(value)
        self.messages.append(json.loads(text))
        return [json.loads(text)]

    def sum(self, tensor: Tensor) -> Tensor:
        return tensor

    def name_of(self, rank: int | None) -> str:
        return "this site"

    @contextlib.contextmanager
    def refusing_together(self) -> Iterator[None]:
        yield


def preview(config: Config) -> Iterator[str]:
    """The lines to show."""
    members, as_site = _Rehearsal(), dataclasses.replace(config, partition={"_target_": None})
    shards = load_shards(as_site, members, classification=classifies(config))
    yield from shards.report
    yield "\nWith partition=local, this site would send the others these messages:"
    for message in members.messages:
        yield from _lines(message) if isinstance(message, Mapping) else ()
    if counts := shards.details.if_text_elsewhere():
        yield "\nOnly if another site has text in the same column:"
        yield from _lines({"counts_of_categories": counts})
    yield from _sums(shards)
    yield "\nFor sites.csv:"
    yield from _lines(profile(shards, slice(None)))
    yield _LATER


def _sums(shards: Shards) -> Iterator[str]:
    if shards.scaling:
        yield "\nEach feature's mean and standard deviation, in the form of sums:"
        means, scales = (shards.scaling[name].flatten().tolist() for name in ("mean", "scale"))
        for name, mean, scale in zip(Terms.of(shards).names, means, scales, strict=True):
            yield f"  {name}: {mean:.6g}, {scale:.6g}"
    for name, lacks in shards.details.missing.items():
        if 0 < (filled := int((~lacks).sum())) < shards.min_count:
            yield f"Mind that {name} has only {counted(filled, 'value')} here, which its sums reveal."


def _lines(message: Mapping[str, object]) -> Iterator[str]:
    for key, value in message.items():
        if isinstance(value, Mapping) and any(isinstance(part, Mapping) for part in value.values()):
            yield f"  {key}:"
            yield from (f"    {name}: {json.dumps(part, ensure_ascii=False)}" for name, part in value.items())
        else:
            yield f"  {key}: {json.dumps(value, ensure_ascii=False)}"
