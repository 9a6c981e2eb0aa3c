"""From the data config to this process's rows, with features and classes that all agree on."""

from __future__ import annotations

import dataclasses
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from torchdec._utils.errors import InputError, Refusal, collected_doubts, integer, switch, warn
from torchdec._utils.files import within_memory
from torchdec._utils.random import key
from torchdec._utils.sparse import Matrix
from torchdec._utils.text import as_text, shown
from torchdec.data import Data, from_file
from torchdec.data.internal import Details, Opened, Recipe, TableData, check_rows, reading_of
from torchdec.network.internal import Members
from torchdec.training.config.settings import Config
from torchdec.training.config.targets import build, target
from torchdec.training.tasks.discretion import (
    among_first_sites,
    check_label,
    check_sums,
    refusing_discreetly,
    share_doubts,
)
from torchdec.training.tasks.reading import Rules, rules_of
from torchdec.training.tasks.schema import Classes, agree_on_classes, agree_on_features, compare_labels, encoded

#: Of `data`, which the loader does not get.
_TRAINERS_KEYS = ("rows", "standardize", "root", "bias", "pick_method", "reader_version")


@dataclass
class Shards:
    """The local agents' rows, one agent after another, and the test rows."""

    features: Any  # an array, or a sparse one
    labels: torch.Tensor  # class numbers, or the values of a regression
    test_features: Any
    test_labels: torch.Tensor
    counts: np.ndarray  # the rows of each local agent
    rows: int  # of all live agents
    classes: Classes  # the label of each class number; None in a regression
    columns: list[str] | None  # the features' names, where a file has them
    has_own_tests: bool  # whether each process has test rows of its own
    recipe: Recipe  # how to turn new rows into features
    report: list[str]  # what the label is, and what was done to the columns
    source: str  # what messages call the data
    is_site: bool  # whether the rows are this process's own, among several
    min_count: int  # the fewest rows of which a figure is told
    details: Details
    doubts: Sequence[str] = ()  # the warnings that belong into the report
    fingerprint: str = ""  # a checksum of every agent's rows, unless some were absent at the start
    local_checksum: int = 0  # of this process's rows
    scaling: dict[str, torch.Tensor] | None = None  # `mean` and `scale`, if standardized
    label_centre: float = 0.0  # the labels' mean, where a regression's intercept is not to be drawn to 0

    def only(self, agents: Sequence[int]) -> Shards:
        """The shards of some agents, where this process holds all."""
        parts = np.split(np.arange(len(self.labels)), np.cumsum(self.counts))
        rows = np.concatenate([parts[agent] for agent in agents])
        x, y, counts = self.features[rows], self.labels[rows], self.counts[list(agents)]
        details = self.details.only(rows)
        return dataclasses.replace(self, features=x, labels=y, counts=counts, rows=len(rows), details=details)


def load_shards(config: Config, members: Members, *, classification: bool) -> Shards:
    with collected_doubts() as doubts:
        shards = _raw_shards(config, members, classification)
    shards.doubts = doubts
    _take_fingerprint(shards, members)
    if switch("data.standardize", config.data.get("standardize", False)):
        _standardize(shards, members)
        if shards.classes is None and config.data.get("bias") and rules_of(config, members.size).version > 2:
            shards.label_centre = float(members.sum(shards.labels.sum())) / shards.rows
    return shards


def _raw_shards(config: Config, members: Members, classification: bool) -> Shards:
    rules = rules_of(config, members.size)
    rows, local, is_site, min_count = config.data.get("rows"), rules.is_local, rules.is_site, rules.min_count
    if local and not is_site and rules.version > 2:
        raise InputError(
            "partition=local is set, but this process is alone, so the model would have no other site's data; set "
            "TORCHDEC_SITES and TORCHDEC_KEY, or TORCHDEC_PEERS, or launch by torchrun, or leave partition out"
        )
    with members.unhurried():
        source, is_agreed = _agreed_source(config, members, rules, classification)
    with members.unhurried(), refusing_discreetly(members, is_site), within_memory(config.data.get("path", "the data")):
        data, details = source.data(), source.details()
        if rows is not None:
            rows = integer("data.rows", rows, most=len(data.labels))
            data.features, data.labels = data.features[:rows], data.labels[:rows]
        check_rows(len(data.labels), "row", data.source, min_count)
        parts = _parts(config, members, data, local)
        _check_own_rows(config, rules, classification, data, parts)
    if is_site:
        share_doubts(details.doubts_to_tell, members)
    if data.test_labels is None:
        data.test_features, data.test_labels = data.features[:0], data.labels[:0]
    recipe = source.recipe() | {"fills": config.data.get("missing") == "fill"}
    if local:
        columns = data.columns
        agree_on_features(data, members, is_agreed, rules)
        if not is_agreed and not all(members.gather(data.columns == columns)):
            recipe = {"label": recipe.get("label")}  # the model has columns that this file lacks
    else:
        members.require_same({"the data (use partition=local for a file each)": _checksum(data.features, data.labels)})
    classes = agree_on_classes(source, data, members, classification, rules)
    if rules.is_guarded:
        compare_labels(source, data, members, classes, min_count)

    mine, counts = np.concatenate(parts), np.array([len(part) for part in parts])
    labels, test_labels = encoded(data.labels[mine], classes), encoded(data.test_labels, classes)
    with refusing_discreetly(members, is_site):
        if classes is not None and (unknown := data.labels[mine][labels.numpy() < 0]).size:
            cause = f", as no site has data.min_count={min_count} rows of it; see data.positive" * (min_count > 1)
            label = shown(as_text(unknown[0].item()))
            raise InputError(f"{data.source}: the run began without the label {label}, and cannot learn it{cause}")
        if classes is not None and (unknown := data.test_labels[test_labels.numpy() < 0]).size:
            fault = f"{data.source}: the test label {unknown[0].item()!r} is not among the training labels"
            if len(classes) == 2 and rows is None:
                raise InputError(f"{fault}, {classes}")
            warn(f"{fault}; such rows count as wrong")
    if not config.preview:
        details.if_text_elsewhere = dict  # it holds on to the table
    return Shards(
        data.features[mine],
        labels,
        data.test_features,
        test_labels,
        counts,
        int(members.sum(torch.tensor(counts.sum()))),
        classes,
        data.columns,
        local,
        recipe | {"index_base": data.index_base, "shape": data.features.shape[1:]},
        [_label_line(data, classes, recipe), *(data.report if isinstance(data, TableData) else ())],
        data.source,
        is_site,
        min_count,
        details.only(mine),
    )


def _check_own_rows(config: Config, rules: Rules, classification: bool, data: Data, parts: list[np.ndarray]) -> None:
    if rules.is_site and isinstance(data, TableData) and config.data.get("label") is None and rules.version > 1:
        check_label(data, classification)
    if rules.is_guarded and rules.min_count > 1:
        check_sums(data, parts, classification, rules.min_count)


def _agreed_source(config: Config, members: Members, rules: Rules, classification: bool) -> tuple[Opened, bool]:
    """The data with their features settled, and whether the processes have settled them together."""

    def check(table: Data) -> list[str]:
        count, rows = len(table.labels), config.data.get("rows")
        if rows is not None and 0 < count - integer("data.rows", rows) < rules.min_count:
            raise Refusal(
                f"data.rows={rows} leaves out fewer than data.min_count={rules.min_count} rows of {table.source}, and "
                "the sums with and without them would give them away; remove them from the file instead",
                "its data.rows leaves out fewer rows than its data.min_count",
            )
        _check_own_rows(config, rules, classification, table, [np.arange(count)])
        return reading_of(table.labels, (), rules.min_count).codes if classification else []

    refusing = partial(refusing_discreetly, members, rules.is_site)
    with refusing():
        source = _opened(config, members.agents, rules)
    site = members.name_of(members.rank) if rules.is_site else None
    if rules.is_local and _agree_on_columns(source, members, rules):
        source.agree(among_first_sites(members), site, refusing, check)
        return source, True
    with refusing():
        try:
            source.agree(lambda value: [value], site if source.needs_agreement else None)
        except InputError as error:
            error.args = (f"data: {error}",)
            raise
    return source, False


def _agree_on_columns(source: Opened, members: Members, rules: Rules) -> bool:
    own = {"is_table": source.can_agree, "encodes": source.needs_agreement, "has_header": source.has_header}
    sources = members.gather(own)
    is_needed = (all if rules.version == 1 else any)(each["encodes"] for each in sources)
    is_needed |= rules.is_guarded and all(each["has_header"] for each in sources)
    return is_needed and all(each["is_table"] for each in sources)


def _opened(config: Config, agents: int, rules: Rules) -> Opened:
    """What the loader gives. A user's file is read only up to where the agents must agree."""
    keys = {name: value for name, value in config.data.items() if name not in _TRAINERS_KEYS}
    if target("data", keys) is from_file:
        keys["_target_"] = "torchdec.data.internal.opened"
        keys |= {"min_count": rules.min_count, "reader_version": rules.version}
    data = build("data", keys, root=config.data.get("root"), seed=config.seed, agents=agents)
    if not isinstance(data, Data | Opened):
        raise InputError(f"data._target_ must return a torchdec.data.Data, got a {type(data).__name__}")
    return Opened(data) if isinstance(data, Data) else data


def _label_line(data: Data, classes: Classes, recipe: Recipe) -> str:
    if classes is None:
        return f"label: {data.source}, with real values"
    if "positive" in recipe:
        return f"label: {data.source}, which counts as 1 where it is {', '.join(recipe['positive'])}, and else as 0"
    names = ", ".join(as_text(label) for label in classes[:8]) + ", ..." * (len(classes) > 8)
    return f"label: {data.source}, with {len(classes):,} classes: {names}"


def _parts(config: Config, members: Members, data: Data, local: bool) -> list[np.ndarray]:
    """The row numbers of each local agent."""
    if local:
        if len(data.labels) < len(members.local):
            raise InputError(f"{data.source} has {len(data.labels)} rows, too few for {len(members.local)} agents")
        return np.array_split(np.arange(len(data.labels)), len(members.local))
    parts = build("partition", config.partition, data.labels, members.agents, seed=config.seed)
    if len(parts) != members.agents or not all(len(part) for part in parts):
        raise InputError(f"the partition must give each of the {members.agents} agents at least one row")
    return [np.asarray(parts[agent]) for agent in members.local]


def _checksum(x: Matrix, labels: np.ndarray) -> str:
    arrays = [x] if isinstance(x, np.ndarray) else [x.data, x.indices.astype(np.int64)]
    checksum = 0
    for array in (labels, *arrays):
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return f"{x.shape[0]} rows, checksum {checksum:08x}"


def _take_fingerprint(shards: Shards, members: Members) -> None:
    """The same however the agents are spread over processes."""
    stops, labels, total = np.cumsum(shards.counts), shards.labels.numpy(), 0
    for agent, start, stop in zip(members.local, stops - shards.counts, stops, strict=True):
        total += key(agent, _checksum(shards.features[start:stop], labels[start:stop])) % 2**32
    shards.local_checksum = total
    total, agents = members.sum(torch.tensor([total, len(members.local)])).tolist()
    if agents == members.agents:
        shards.fingerprint = f"{shards.rows} rows of shape {shards.features.shape[1:]}, checksum {total % 2**32:08x}"


def _standardize(shards: Shards, members: Members) -> None:
    """Scale each feature to unit variance over all agents' rows, and centre dense ones."""

    def mean(values: Matrix) -> np.ndarray:
        sums = np.asarray(values.sum(axis=0, dtype=np.float64))
        return members.sum(torch.from_numpy(sums)).numpy() / shards.rows

    dense, centre = isinstance(shards.features, np.ndarray), mean(shards.features)
    if dense:
        own = shards.features.astype(np.float64, copy=False)  # a copy of the loader's already
        shards.features, shards.test_features = np.subtract(own, centre, out=own), shards.test_features - centre
        variance = mean(np.einsum("i...,i...->...", own, own)[None])
    else:
        variance = mean(shards.features.power(2)) - centre**2
    constant = variance <= (1e-24 if dense else 1e-12) * centre**2
    scale = np.sqrt(np.where(constant, 1.0, variance))
    for name in ("features", "test_features"):
        rows = getattr(shards, name)
        setattr(shards, name, np.divide(rows, scale, out=rows) if dense else rows.multiply(1 / scale).tocsr())
    shards.scaling = {"mean": torch.from_numpy(centre * dense), "scale": torch.from_numpy(scale)}
