"""The arguments of `from_file`, which explains each, and their checks."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral

from torchdec._utils.errors import InputError, number, one_of, switch
from torchdec._utils.files import PathLike
from torchdec.data.readers.formats import FORMATS
from torchdec.data.readers.sheet import Style

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " ", "bar": "|"}
DECIMALS = {"point": ".", "comma": ","}


@dataclass(frozen=True, kw_only=True)
class Options(Style):
    path: PathLike
    label: str | int | None
    test_path: PathLike | None
    format: str | None
    ignore: Sequence[str | int]
    zero_based: bool | None
    text_labels: bool
    sheet: str | None
    encode: bool
    categorical: Sequence[str | int]
    missing: str
    skip_ids: bool
    holdout: float
    seed: int

    def checked(self) -> Options:
        """With lists of columns, and with the delimiter and the decimal mark as characters."""
        one_of("format", self.format, (None, *FORMATS))
        for name in ("header", "zero_based", "text_labels"):
            if not isinstance(value := getattr(self, name), bool | None):
                raise InputError(f"{name} must be true or false, got {value!r}")
        holdout = self.holdout if self.test_path is None else 0.0
        delimiter = self.delimiter or ("tab" if self.format == "tsv" else None)
        label = None if self.label is None else _columns([self.label])[0]
        ignore, categorical = _columns(self.ignore), _columns(self.categorical)
        return replace(
            self,
            label=label,
            ignore=ignore,
            categorical=categorical,
            by_name=any(isinstance(column, str) for column in (label, *ignore, *categorical)),
            sheets=[self.sheet],
            encode=switch("encode", self.encode),
            missing=one_of("missing", self.missing, ("refuse", "fill", "drop")),
            skip_ids=switch("skip_ids", self.skip_ids),
            holdout=number("holdout", holdout, least=0, most=0.9),
            delimiter=_character("delimiter", delimiter, _DELIMITERS),
            decimal=_character("decimal", self.decimal, DECIMALS),
        )

    def refuse_for(self, kind: str, *names: str) -> None:
        for name in names:
            value = getattr(self, name)
            if value is not None and not (isinstance(value, list) and not value):
                raise InputError(f"{self.path} is {kind}, to which {name}={value!r} does not apply; leave it unset")


def _columns(given: Iterable[str | int] | str | int | None) -> list[str | int]:
    if given is None:
        return []
    columns = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for column in columns:
        if isinstance(column, bool) or not isinstance(column, str | Integral):
            raise InputError(f"label, ignore and categorical take column names or whole numbers, got {column!r}")
    return columns


def _character(option: str, value: str | None, names: dict[str, str]) -> str | None:
    """The character that an option gives by name or as itself."""
    value = "\t" if value == "\\t" else value
    if value is None or value in names.values():
        return value
    return names[one_of(option, value, names)]
