"""Agreeing on features and classes when each process has a file of its own. No row is sent."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchdec._utils.errors import InputError, doubt, warn
from torchdec._utils.text import as_text, shown
from torchdec.data import Data
from torchdec.data.internal import (
    Opened,
    Reading,
    Scale,
    TableData,
    check_readings,
    check_scales,
    compare_names,
    reading_of,
    scale_of,
)
from torchdec.network.internal import Members
from torchdec.training.tasks.discretion import among_first_sites
from torchdec.training.tasks.reading import Rules

MAX_CLASSES = 10_000
_WHICH_COLUMN = "the right column (as a number, it counts from 0)"

Classes = list[str] | list[float] | None


def agree_on_features(data: Data, members: Members, is_agreed: bool, rules: Rules) -> None:
    """Give every process the same columns: those that all have, or of sparse rows, those that any has."""
    may_name = is_agreed or not rules.is_guarded
    if not may_name and all(members.gather(bool(data.columns))):
        _keep_common_columns(data, members)
        may_name = True
    sparse = not isinstance(data.features, np.ndarray)
    shape = data.features.shape[1:]
    own = {"sparse": sparse, "shape": shape, "columns": data.columns if may_name else None, "base": data.index_base}
    files = members.gather(own)  # without this agent's, if it joins a run that is under way
    if all(file["sparse"] for file in files):
        # A file that never uses feature 0 looks 1-based, until another one does use it.
        counts_from_0 = any(file["base"] == 0 for file in files)
        *widths, needed = (file["shape"][0] + (counts_from_0 and file["base"] == 1) for file in (*files, own))
        if needed > max(widths) or not sparse:
            raise InputError(f"{data.source}: the run began with sparse rows of {max(widths)} features, unlike these")
        _place(data, np.arange(needed - shape[0], needed), max(widths))
        data.index_base = 0 if counts_from_0 else data.index_base
    elif all(file["columns"] for file in files) and any(file["columns"] != data.columns for file in files):
        names = list(dict.fromkeys(name for file in files for name in file["columns"]))
        if data.columns is None or not set(data.columns) <= set(names):
            raise InputError(f"{data.source}: the run began with the columns {', '.join(names)}, and takes no others")
        if absent := [name for name in names if name not in data.columns]:
            if rules.is_guarded:
                raise InputError(f"{data.source} lacks the columns {', '.join(absent)}, which the run began with")
            warn(f"{data.source} lacks the columns {', '.join(absent)}, which count as 0")
        _place(data, np.array([names.index(name) for name in data.columns]), len(names))
        data.columns = names
    else:
        form = f"{'sparse' if sparse else 'dense'} rows of shape {shape}"
        members.require_same({"their features (a header in each file would let them be matched by name)": form})


def _keep_common_columns(data: Data, members: Members) -> None:
    names = data.columns or []
    lacking = compare_names(names, among_first_sites(members), members.name_of(members.rank)).lacking
    if not (kept := [k for k, name in enumerate(names) if name not in lacking]):
        raise InputError(f"{data.source}: no column is at all sites; name them alike")
    if lacking:
        doubt(f"{', '.join(map(shown, lacking))}: left out, as not all sites have such a column")
        data.features, data.test_features = data.features[:, kept], data.test_features[:, kept]
        data.columns = [names[k] for k in kept]


def _place(data: Data, columns: np.ndarray, width: int) -> None:
    from scipy.sparse import csr_array

    for name in ("features", "test_features"):
        rows = getattr(data, name)
        if isinstance(rows, np.ndarray):
            placed = np.zeros((len(rows), width))
            placed[:, columns] = rows
        else:
            placed = csr_array((rows.data, columns[rows.indices], rows.indptr), shape=(rows.shape[0], width))
        setattr(data, name, placed)


def agree_on_classes(source: Opened, data: Data, members: Members, classification: bool, rules: Rules) -> Classes:
    """The sorted labels of all agents, or None for the real values of a regression."""
    own, counts = np.unique(data.labels, return_counts=True)
    text, is_common = own.dtype.kind in "US", counts >= rules.min_count
    may_be_classes = text or (classification and (own == own.round()).all())
    is_real = not may_be_classes and (len(own) > 2 or not is_common.all())
    labels = None if is_real or len(own) > MAX_CLASSES else own[is_common].tolist()
    site: dict[str, Any] = {"site": members.name_of(members.rank), "rows": len(data.labels)}
    site.update(has_text_labels=text, classes=labels, is_label_confirmed=source.is_label_confirmed)
    told = members.gather(site)
    has_text, rows = any(each["has_text_labels"] for each in told), max(each["rows"] for each in told)
    fix = f"set data.label to {_WHICH_COLUMN}, or use model=least_squares"
    if all(each["classes"] is not None for each in told):
        by_site = {each["site"]: {as_text(x) if has_text else x for x in each["classes"]} for each in told}
        if isinstance(data, TableData) and rules.version > 1:
            by_site = _in_one_case(by_site) if has_text else by_site
            has_both_kinds = len({each["has_text_labels"] for each in told}) > 1
            is_confirmed = not rules.is_guarded or any(each["is_label_confirmed"] for each in told)
            _compare_classes(by_site, has_both_kinds, classification, is_confirmed)
        classes = sorted(set().union(*by_site.values()))
        if classification and len(classes) > max(4, rows / 2):
            sizes = f"{data.source}: the label has {len(classes):,} classes in {rows:,} rows"
            doubt(f"{sizes}, so it looks like a measurement or an id; {fix}")
        elif classification and len(classes) > 10 and not has_text and isinstance(data, TableData):
            doubt(f"{data.source}: {len(classes):,} numbers count as classes; for amounts, use model=least_squares")
        if classification or len(classes) == 2 or (has_text and len(classes) == 1):
            return classes
    if classification:
        found = f"real numbers or more than {MAX_CLASSES:,} distinct values"
        raise InputError(f"{data.source}: the labels are {found}, not classes; {fix}")
    if has_text:
        raise InputError(f"{data.source}: least squares needs numbers or two classes as labels; use model=logistic")
    return None


def compare_labels(source: Opened, data: Data, members: Members, classes: Classes, min_count: int) -> None:
    """Refuse labels that the sites read in different ways, or give in different units."""
    positive = source.recipe().get("positive", [])
    own: dict[str, Any] = {"site": members.name_of(members.rank), "is_label_confirmed": source.is_label_confirmed}
    if classes is None:
        own["scale_of_label"] = scale_of(data.labels.astype(np.float64), min_count)._asdict()
    else:
        labels = data.labels if source.labels_as_written is None else source.labels_as_written
        own["label_codes"] = reading_of(labels, positive, min_count)._asdict()
    told = {each["site"]: each for each in (*members.gather(own), own)}
    is_confirmed = any(each["is_label_confirmed"] for each in told.values())
    if classes is not None:
        check_readings({site: Reading(**each["label_codes"]) for site, each in told.items()}, is_confirmed)
    elif isinstance(data, TableData):
        check_scales("label", {site: Scale(**each["scale_of_label"]) for site, each in told.items()}, is_confirmed)


def check_classes(classes: Classes, source: str) -> None:
    if classes is not None and len(classes) == 1:
        raise InputError(
            f"{source}: every row has the label {classes[0]!r}, and a classifier needs "
            f"two classes; check that data.label names {_WHICH_COLUMN}, and any data.positive"
        )


def _in_one_case(by_site: dict[str, set[str]]) -> dict[str, set[str]]:
    """With the first site's letter case for a label, unless some site tells classes apart by it."""
    if any(len({label.casefold() for label in labels}) < len(labels) for labels in by_site.values()):
        return by_site
    first: dict[str, str] = {}
    return {site: {first.setdefault(x.casefold(), x) for x in labels} for site, labels in by_site.items()}


def _compare_classes(
    by_site: Mapping[str, set], has_both_kinds: bool, classification: bool, is_confirmed: bool
) -> None:
    """Where no site has all classes, two may have different codes for the same ones."""
    largest = max(by_site, key=lambda site: len(by_site[site]))
    for site, labels in by_site.items():
        if len(labels) > 1 and not labels <= by_site[largest]:
            firsts = {each: itertools.islice(map(as_text, sorted(by_site[each])), 8) for each in (largest, site)}
            contrast = " but ".join(f"{', '.join(labels)} at {each}" for each, labels in firsts.items())
            fix = "if those are codes for the same outcomes, have each site set data.positive to its own"
            if has_both_kinds and labels.isdisjoint(by_site[largest]):
                raise InputError(f"the label is {contrast}; {fix}")
            are_two_pairs = len(by_site[largest]) == 2 and len(set().union(*by_site.values())) <= 4
            if are_two_pairs and not is_confirmed:
                raise InputError(f"the label is {contrast}; {fix}, and if not, set 'data.confirmed=[label]'")
            if classification:
                doubt(f"the label is {contrast}, and each counts as a class; {fix}")
            return


def encoded(labels: np.ndarray, classes: Classes) -> torch.Tensor:
    """Class numbers, −1 for an unknown label; or the values themselves in a regression."""
    if classes is None:
        return torch.tensor(labels, dtype=torch.float64)
    numbers = {as_text(label): k for k, label in enumerate(classes)}
    folded = {label.casefold(): k for label, k in numbers.items()}
    distinct, which = np.unique(labels, return_inverse=True)
    found = [numbers.get(label, folded.get(label.casefold(), -1)) for label in map(as_text, distinct.tolist())]
    return torch.tensor(found, dtype=torch.int64)[which]
