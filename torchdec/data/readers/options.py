"""The arguments of `from_file`, which explains each, and their checks."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real

from torchdec._utils.errors import InputError, integer, number, one_of, switch
from torchdec._utils.files import PathLike
from torchdec._utils.text import as_text
from torchdec.data.readers.formats import FORMATS
from torchdec.data.readers.sheet import Style

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " ", "bar": "|"}
DECIMALS = {"point": ".", "comma": ","}
#: A stored run reads its file by the rules that it began with.
#: 2 understands signs, letter case and repeated ids.
#: 3 keeps the spelling of codes, knows more ids, and between sites uses the common columns and guards the sums.
READER_VERSION = 3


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
    names: Sequence[str]
    missing_values: Mapping[str | int | None, Sequence[str]]  # by column; None stands for all
    positive: Sequence[str]
    group: Sequence[str | int]
    min_count: int
    columns: Sequence[str | int] | None
    confirmed: Sequence[str | int]
    reader_version: int = READER_VERSION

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
        group, columns = _columns(self.group), None if self.columns is None else _columns(self.columns)
        names, codes = _cells("names", self.names), _codes(self.missing_values)
        chosen = (label, *group, *ignore, *categorical, *codes, *(columns or ()))
        return replace(
            self,
            label=label,
            ignore=ignore,
            categorical=categorical,
            group=group,
            columns=columns,
            confirmed=_columns(self.confirmed),
            names=names,
            missing_values=codes,
            positive=_cells("positive", self.positive),
            min_count=integer("min_count", self.min_count),
            by_name=not names and any(isinstance(c, str) for c in chosen),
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
            if value is not None and not (isinstance(value, list | dict) and not value):
                raise InputError(f"{self.path} is {kind}, to which {name}={value!r} does not apply; leave it unset")


def _columns(given: Iterable[str | int] | str | int | None) -> list[str | int]:
    if given is None:
        return []
    columns = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for column in columns:
        if isinstance(column, bool) or not isinstance(column, str | Integral):
            raise InputError(f"columns are given as names or whole numbers, got {column!r}")
    return columns


def _cells(option: str, given: object) -> list[str]:
    """One value or several, as a file would have them."""
    if given is None:
        return []
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str | Mapping) else [given]
    if not all(isinstance(value, str | Real) for value in values):
        raise InputError(f"{option} takes a list of words or numbers, got {given!r}")
    return [as_text(value).strip() for value in values]


def _codes(given: object) -> dict[str | int | None, Sequence[str]]:
    if isinstance(given, str) and re.fullmatch(r"\{.*:.*\}", given):  # Hydra parses only keys in plain ASCII
        pairs = re.findall(r"([^{},:]+):\s*(?:\[([^\]]*)\]|([^,}]*))", given)
        given = {name.strip(" '\""): [c.strip(" '\"") for c in (some or one).split(",")] for name, some, one in pairs}
    if isinstance(given, Mapping):
        return {_columns([column])[0]: _cells("missing_values", codes) for column, codes in given.items()}
    return {None: codes} if (codes := _cells("missing_values", given)) else {}


def _character(option: str, value: str | None, names: dict[str, str]) -> str | None:
    """The character that an option gives by name or as itself."""
    value = "\t" if value == "\\t" else value
    if value is None or value in names.values():
        return value
    return names[one_of(option, value, names)]
