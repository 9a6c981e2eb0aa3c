"""preview=true: a site's own part of the set-up, with each message shown instead of sent."""

from __future__ import annotations

import contextlib
import dataclasses
import json
from collections.abc import Iterator, Mapping
from typing import TypeVar

from torch import Tensor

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
  once, for least squares under another method, the products of every two features
  in each evaluation, the loss, and the numbers of test rows that the model gets right and wrong
  at the end, counts by class and by prediction, a histogram of the log odds, sums of ranks, and its line of sites.csv
Settings, timings and a checksum of the rows are sent too.
Nothing was sent, and nobody was contacted."""
_COLUMNS = """
With partition=local, the sites first compare a few bits of their column names' hashes, and leave out the columns that
not all have. If all have these, this site would send the others these messages:"""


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
    yield _COLUMNS
    for message in members.messages:
        for part in message if isinstance(message, list) else [message]:  # some follow the site's name
            yield from _lines(part) if isinstance(part, Mapping) else ()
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
    if shards.min_count == 1:
        yield "\ndata.min_count is 1, so a sum may rest on a single row, and then reveals it."


def _lines(message: Mapping[str, object]) -> Iterator[str]:
    for key, value in message.items():
        if isinstance(value, Mapping) and any(isinstance(part, Mapping) for part in value.values()):
            yield f"  {key}:"
            yield from (f"    {name}: {json.dumps(part, ensure_ascii=False)}" for name, part in value.items())
        else:
            yield f"  {key}: {json.dumps(value, ensure_ascii=False)}"
