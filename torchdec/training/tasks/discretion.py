"""What keeps a site's cells and labels from the others while its data are loaded."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator

import numpy as np

from torchdec._utils.errors import InputError, warn
from torchdec._utils.text import as_text
from torchdec.data import Data
from torchdec.data.internal import is_scattered
from torchdec.network.internal import Members
from torchdec.training.tasks.schema import encoded


@contextlib.contextmanager
def refusing_discreetly(members: Members, is_site: bool) -> Iterator[None]:
    """Of a fault in a site's file, other hosts learn only the place, as the message may quote a cell."""
    own: list[InputError] = []
    try:
        with members.refusing_together():
            try:
                yield
            except InputError as error:
                if not is_site or os.environ.get("LOCAL_WORLD_SIZE") == str(members.size):
                    raise
                own.append(error)
                place = re.search(r", (line|row) \d+(, column \d+)?", str(error))
                raise InputError(f"its data have a fault{place[0] if place else ''}; its own output names it") from None
    except InputError as error:
        raise (own or [error])[0] from None


def check_label(data: Data, classification: bool) -> None:
    """Classes are sent, so a column of ids must not become the label by chance."""
    are_classes = classification or data.labels.dtype.kind == "U"
    if are_classes and is_scattered(np.unique(data.labels, return_counts=True)[1]):
        raise InputError(f"{data.source} looks like ids or a measurement, and not like classes; set data.label")


def with_rare_classes(classes: list, data: Data) -> list:
    """A preview takes it that other sites tell them."""
    if rare := np.unique(data.labels[encoded(data.labels, classes).numpy() < 0]).tolist():
        warn(f"{data.source}: {', '.join(map(as_text, rare[:8]))} stays here, so another site must have that label too")
    return sorted([*classes, *rare])
