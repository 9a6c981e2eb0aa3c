"""What every loader returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdec._utils.errors import InputError
from torchdec._utils.limits import MAX_FEATURES


@dataclass(eq=False)
class Data:
    """Rows and their raw labels, with an optional test set.

    Arrays, tensors, lists and SciPy sparse matrices are accepted, and checked for shape and finiteness.

    Attributes:
        features: a float array shaped [rows, ...], or a `scipy.sparse.csr_array` if it was given sparse.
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
        self.features, self.labels = _checked(self.features, self.labels, f"{self.source}: ")
        shape = self.features.shape[1:]
        if self.columns is not None and (len(self.columns),) != shape:
            raise InputError(f"{self.source}: {len(self.columns)} column names for rows shaped {shape}")
        if (self.test_features is None) != (self.test_labels is None):
            raise InputError(f"{self.source}: give both test_features and test_labels, or neither")
        if self.test_features is None:
            return
        self.test_features, self.test_labels = _checked(self.test_features, self.test_labels, f"{self.source}: test ")
        if self.test_features.shape[1:] != shape:
            raise InputError(
                f"{self.source}: training rows are shaped {shape} but test rows "
                f"{self.test_features.shape[1:]}; give both the same features"
            )
        if (self.labels.dtype.kind == "U") != (self.test_labels.dtype.kind == "U"):
            raise InputError(
                f"{self.source}: training labels look like {self.labels[0].item()!r} but test labels like "
                f"{self.test_labels[0].item()!r}; spell both the same way"
            )


def _checked(features: Any, labels: Any, prefix: str) -> tuple[Any, np.ndarray]:
    features, labels = _as_features(features, prefix + "features"), as_labels(labels, prefix + "labels")
    if features.shape[0] != len(labels):
        raise InputError(f"{prefix}features have {features.shape[0]:,} rows, but there are {len(labels):,} labels")
    return features, labels


def _as_array(values: Any, name: str) -> np.ndarray:
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = (values.float() if values.is_floating_point() and values.itemsize < 4 else values).numpy()
    try:
        array = np.asarray(values)
        return np.array(array.tolist()) if array.dtype == object and not _has_gap(array) else array
    except (ValueError, TypeError, RuntimeError):
        raise InputError(f"{name} do not form an array; give every row the same length") from None


def _has_gap(objects: np.ndarray) -> bool:
    """Whether None or NaN is among these objects. Converted along with text, it would become a class."""
    return any(item is None or (isinstance(item, float) and np.isnan(item)) for item in objects.flat)


def _as_features(values: Any, name: str) -> Any:
    if hasattr(values, "detach") and "sparse" in str(values.layout):
        from scipy.sparse import coo_array

        entries = values.detach().cpu().to_sparse_coo().coalesce()
        values = coo_array((_as_array(entries.values(), name), tuple(entries.indices().numpy())), values.shape)
    sparse = hasattr(values, "tocsr")
    if not sparse:
        values = _as_array(values, name)
    if values.ndim < 2 or 0 in values.shape or (sparse and values.ndim > 2):
        raise InputError(f"{name} must be shaped [rows, features], with at least one of each, got {values.shape}")
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} must be real numbers without gaps, got {values.dtype.name}")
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
    finite = np.isfinite(values.data if sparse else values)
    if not finite.all():
        first = int(finite.argmin())
        if sparse:
            row, column = int(np.searchsorted(values.indptr, first, side="right")) - 1, values.indices[first]
        else:
            row, column = divmod(first, values[0].size)
        raise InputError(f"{name} hold NaN or infinity at [{row}, {column}]; fill in or remove that row")
    return values


def as_labels(values: Any, name: str = "labels") -> np.ndarray:
    """`values` as a vector of int64, float64 or str."""
    labels = _as_array(np.array(values, dtype=object) if _is_text_list(values) else values, name)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise InputError(f"{name} must be one value a row (not one-hot), got shape {labels.shape}")
    if labels.dtype.kind in "SUT":
        return np.array([item.decode(errors="replace") if isinstance(item, bytes) else item for item in labels], str)
    if labels.dtype.kind not in "biuf":
        raise InputError(f"{name} must be numbers or strings without gaps, got {labels.dtype.name}")
    if not (finite := np.isfinite(labels)).all():
        raise InputError(f"{name} hold NaN or infinity at [{finite.argmin()}]; fill in or remove that row")
    return labels.astype(np.float64 if labels.dtype.kind == "f" else np.int64, copy=False)


def _is_text_list(values: Any) -> bool:
    return isinstance(values, list | tuple) and any(isinstance(item, str) for item in values)
