"""What every loader returns."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from torchdec._utils.errors import InputError
from torchdec._utils.limits import MAX_FEATURES
from torchdec._utils.sparse import Matrix
from torchdec.data._recipe import Recipe

#: Gives every agent's value through JSON, this one's among them unless it has joined late.
Gather = Callable[[object], list[Any]]
#: Gives a block whose refusal at one agent is raised at all.
Refusing = Callable[[], AbstractContextManager[None]]
#: Refuses a site's training rows, as it would encode them by itself, or gives the classes that it may tell.
Check = Callable[["Data"], list[str]]


@dataclass(eq=False)
class Data:
    """Rows and their raw labels, with an optional test set.

    It takes arrays, tensors, lists and SciPy sparse matrices, and checks shapes and finiteness.

    Attributes:
        features: a float array shaped [rows, ...], or a `scipy.sparse.csr_array` if it is sparse.
        labels: one number or string a row, not yet encoded as classes.
        test_features: like `features`, or None.
        test_labels: like `labels`, or None.
        source: what messages call this data.
        columns: the features' names, if known.
        index_base: 0 or 1 for a LIBSVM file: the index that was read as the first feature.

    Example:
        >>> Data([[1, 2], [3, 4]], ["no", "yes"]).features.shape
        (2, 2)
    """

    features: Any
    labels: np.ndarray
    test_features: Any = None
    test_labels: np.ndarray | None = None
    source: str = "the data"
    columns: list[str] | None = None
    index_base: int | None = None

    def __post_init__(self) -> None:
        where = f"{self.source}: "
        self.features, self.labels = _checked(self.features, self.labels, where)
        shape = self.features.shape[1:]
        if self.columns is not None and (len(self.columns),) != shape:
            raise InputError(f"{where}{len(self.columns)} column names for rows shaped {shape}")
        if (self.test_features is None) != (self.test_labels is None):
            raise InputError(f"{where}give both test_features and test_labels, or neither")
        if self.test_labels is None:
            return
        features, labels = _checked(self.test_features, self.test_labels, f"{where}test ")
        self.test_features, self.test_labels = features, labels
        if features.shape[1:] != shape:
            fault = f"training rows are shaped {shape} but test rows {features.shape[1:]}"
            raise InputError(f"{where}{fault}; give both the same features")
        if (self.labels.dtype.kind == "U") != (labels.dtype.kind == "U"):
            ours, theirs = self.labels[0].item(), labels[0].item()
            fault = f"training labels look like {ours!r} but test labels like {theirs!r}"
            raise InputError(f"{where}{fault}; spell both the same way")


@dataclass(eq=False)
class TableData(Data):
    recipe: Recipe = field(default_factory=Recipe)  # for another such table
    report: list[str] = field(default_factory=list)  # what was done to the rows and to each column


@dataclass
class Details:
    """What the trainer tells of a table, beyond its features.

    Attributes:
        treatments: What was done to each column, in words.
        groups: A number for each training row's group.
        missing: By column, the training rows in which a value is missing.
        missing_elsewhere: By column, the missing values in the test rows and in those that were left out.
        rows_left_out: Of the training file, for their missing values.
        if_text_elsewhere: By column of numbers, the counts that are sent if another site has text in it.
        doubts_to_tell: This site's doubts about its own table, as the other sites may hear them.
    """

    treatments: dict[str, str] = field(default_factory=dict)
    groups: np.ndarray | None = None
    missing: dict[str, np.ndarray] = field(default_factory=dict)
    missing_elsewhere: dict[str, int] = field(default_factory=dict)
    rows_left_out: int = 0
    if_text_elsewhere: Callable[[], dict[str, dict[str, int]]] = dict
    doubts_to_tell: list[str] = field(default_factory=list)

    def only(self, rows: np.ndarray) -> Details:
        """Of these training rows."""
        groups = None if self.groups is None else self.groups[rows]
        return replace(self, groups=groups, missing={name: lacks[rows] for name, lacks in self.missing.items()})


class Opened:
    """What a loader has read and checked."""

    can_agree = False  # whether it is a table
    needs_agreement = False  # whether its features depend on what all agents hold
    has_header = False
    labels_as_written: np.ndarray | None = None  # of a file, before `positive` turns them into 0 and 1
    is_label_confirmed = False

    def __init__(self, data: Data, recipe: Recipe | None = None) -> None:
        self._data, self._recipe = data, recipe or Recipe()

    def agree(
        self, gather: Gather, site: str | None = None, refusing: Refusing = nullcontext, check: Check | None = None
    ) -> None:
        """Settle the features with the other agents. What it refuses, it refuses on all.

        `site` is this one's name, if what it tells leaves it. `check` comes before any sum is told.
        """

    def data(self) -> Data:
        return self._data

    def recipe(self) -> Recipe:
        return self._data.recipe if isinstance(self._data, TableData) else self._recipe

    def details(self) -> Details:
        return Details()


def _checked(features: object, labels: object, prefix: str) -> tuple[Matrix, np.ndarray]:
    x, y = _as_features(features, prefix + "features"), as_labels(labels, prefix + "labels")
    if (rows := x.shape[0]) != len(y):
        raise InputError(f"{prefix}features have {rows:,} rows, but there are {len(y):,} labels")
    return x, y


def _as_array(values: object, name: str) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        is_narrow = values.is_floating_point() and values.itemsize < 4
        values = (values.float() if is_narrow else values).detach().cpu().numpy()
    try:
        array = np.asarray(values)
        # Converted along with text, None or NaN would become a class.
        missing = (x is None or (isinstance(x, float) and np.isnan(x)) for x in array.flat)
        return np.array(array.tolist()) if array.dtype == object and not any(missing) else array
    except (ValueError, TypeError, RuntimeError):
        raise InputError(f"{name} do not form an array; give every row the same length") from None


def _as_features(values: Any, name: str) -> Matrix:
    if isinstance(values, torch.Tensor) and "sparse" in str(values.layout):
        from scipy.sparse import coo_array

        entries = values.detach().cpu().to_sparse_coo().coalesce()
        places = tuple(entries.indices().numpy())
        values = coo_array((_as_array(entries.values(), name), places), values.shape)
    sparse = hasattr(values, "tocsr")
    if not sparse:
        values = _as_array(values, name)
    if values.ndim < 2 or 0 in values.shape or (sparse and values.ndim > 2):
        raise InputError(f"{name} must be shaped [rows, features], with at least one of each, got {values.shape}")
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} must be real numbers, with none missing, got {values.dtype.name}")
    if values.shape[1] > MAX_FEATURES:
        raise InputError(f"{name} number {values.shape[1]:,}, over the limit of {MAX_FEATURES:,}")
    if values.dtype not in (np.float32, np.float64):
        values = values.astype(np.float64)
    if sparse:
        from scipy.sparse import csr_array

        values = csr_array(values)
        if not values.has_canonical_format:
            values = values.copy()
            values.sum_duplicates()
    _check_finite(values, name)
    return values


def as_labels(values: object, name: str = "labels") -> np.ndarray:
    """`values` as a vector of int64, float64 or str."""
    has_text = isinstance(values, list | tuple) and any(isinstance(item, str) for item in values)
    labels = _as_array(np.array(values, dtype=object) if has_text else values, name)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise InputError(f"{name} must be one value a row (not one-hot), got shape {labels.shape}")
    if labels.dtype.kind == "U":
        return labels.astype(f"U{np.char.str_len(labels).max(initial=1)}")
    if labels.dtype.kind in "ST":
        texts = [x.decode(errors="replace") if isinstance(x, bytes) else x for x in labels]
        return np.array(texts, str)
    if labels.dtype.kind not in "biuf":
        raise InputError(f"{name} must be numbers or strings, with none missing, got {labels.dtype}")
    _check_finite(labels, name)
    return labels.astype(np.float64 if labels.dtype.kind == "f" else np.int64, copy=False)


def _check_finite(values: Matrix, name: str) -> None:
    finite = np.isfinite(values if isinstance(values, np.ndarray) else values.data)
    if not finite.all():
        first = int(finite.argmin())
        if isinstance(values, np.ndarray):
            place = list(divmod(first, values[0].size))[: values.ndim]
        else:
            place = [int(axis[first]) for axis in values.tocoo().coords]
        raise InputError(f"{name} hold NaN or infinity at {place}; fill in or remove that row")
