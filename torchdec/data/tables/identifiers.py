"""Which columns tell rows or people apart. They teach a model nothing, and must not leave their site."""

import re
from typing import NamedTuple

import numpy as np

from torchdec.data.readers.sheet import Table, Words
from torchdec.data.tables.encoding import word_counts
from torchdec.data.tables.labelled import Labelled

MANY_VALUES = 20
_MOST_ROWS_A_VALUE, _COMMON_SHARE = 12, 0.1
_ID_WORDS = r"(.*[ _.-])?id|index|unnamed: 0|row[ _]?(number|no\.?|names?)|key|uuid"
_ID_NAME = re.compile(rf"(?i:{_ID_WORDS})|.*[a-z]I[Dd]")
_PERSON = r"patient|subject|subj|participant|person|customer|client|nhs"
_PERSON_ID = re.compile(
    rf"({_PERSON}|pat|pt)[ _.-]?(id|no\.?|nr|number)|(patient|first|last|sur|full)[ _.-]?name|mrn|ssn", re.I
)
_MAYBE_PERSON = re.compile(rf"({_PERSON}|case|record)([ _.-]?(code|num|number|no\.?|nr))?|pid|uid", re.I)
_PERSONAL = re.compile(
    r"(.*[ _.-])?((tele)?phone|tel|mobile|fax|e-?mail|address|passport|iban|ssn|mrn|dob|date[ _.-]?of[ _.-]?birth"
    r"|birth[ _.-]?(date|day)|(patient|pt|first|fore|given|middle|last|sur|family|maiden|full)[ _.-]?name)"
    r"([ _.-]?(no\.?|nr|number|\d))?",
    re.I,
)
_FEW_VALUES = 10
_NUMBERING = re.compile(r".*[ _.-](number|no\.?|nr)", re.I)


class Identifiers(NamedTuple):
    """Columns by their numbers."""

    counters: set[int]  # numbers that differ in nearly every row; at one site, a sorted measurement looks the same
    ids: set[int]


def identifiers(rows: Labelled, reader_version: int) -> Identifiers:
    table, found = rows.table, Identifiers(set(), set())
    for name, column in rows.columns.items():
        values = table[column]
        if reader_version > 2 and column in rows.confirmed:
            continue
        if reader_version > 2 and _is_personal(table, column, name):
            found.ids.add(column)
        if isinstance(values, Words) or column in rows.categorical:
            if _PERSON_ID.fullmatch(name) or is_scattered(np.array([*word_counts(table, column).values()])):
                found.ids.add(column)
        elif len(values := values[~np.isnan(values)]) and not (values[:100] % 1).any():
            if _is_counter(values, name):
                found.counters.add(column)
            if _PERSON_ID.fullmatch(name) or _is_repeated_id(values, name):
                found.ids.add(column)
    return found


def is_scattered(counts: np.ndarray) -> bool:
    """Whether these counts are those of many values, of which none is common."""
    rows = counts.sum()
    return bool(
        len(counts) > MANY_VALUES and rows <= _MOST_ROWS_A_VALUE * len(counts) and counts.max() <= _COMMON_SHARE * rows
    )


def _is_personal(table: Table, column: int, name: str) -> bool:
    """By its name, unless it has as few values as a flag; or by its form, as phone numbers and 19621020 have."""
    if _PERSONAL.fullmatch(name):
        counts = word_counts(table, column)
        return len(counts) > min(_FEW_VALUES, counts.total() / 2)
    values = table[column]
    if isinstance(values, Words) or not (values[:100] >= 1e7).any():
        return False
    values = values[~np.isnan(values)]
    if len(values) < _FEW_VALUES or values.min() < 1e7 or values.max() >= 1e15 or (values % 1).any():
        return False
    have_one_length = int(np.log10(values.min())) == int(np.log10(values.max()))
    are_rounded = (values % 10 == 0).mean() > 0.3
    return have_one_length and not are_rounded and len(np.unique(values)) > 0.9 * len(values)


def _is_counter(values: np.ndarray, name: str) -> bool:
    """Whole numbers that count up, or that nearly all differ under a name such as "customer_id"."""
    if _ID_NAME.fullmatch(name):
        return len(np.unique(values)) > 0.9 * len(values)
    is_dense = len(values) >= 10 and 0 < values[-1] - values[0] < 1.5 * len(values)
    is_year = 1800 < values[0] < 2200
    return bool(is_dense and not is_year and (np.diff(values) > 0).all())


def _is_repeated_id(values: np.ndarray, name: str) -> bool:
    """A measurement is scattered too, so the name or the form of these whole numbers must say so."""
    is_named = bool(_ID_NAME.fullmatch(name) or _MAYBE_PERSON.fullmatch(name))
    if not is_named and values.min() < 1000:
        return False
    distinct, counts = np.unique(values, return_counts=True)
    if is_named or not is_scattered(counts):
        return is_scattered(counts)
    least, most = distinct[[0, -1]]
    are_years, are_rounded = 1800 < least < most < 2200, (distinct % 10 == 0).mean() > 0.3
    if are_years or are_rounded:
        return False
    if counts.mean() < 2 or _NUMBERING.fullmatch(name):
        return bool(_NUMBERING.fullmatch(name))
    are_codes = least >= 1e5 and int(np.log10(least)) == int(np.log10(most))
    are_serial = np.median(np.diff(distinct)) * len(distinct) > 0.9 * (most - least)
    are_visits = counts.min() == counts.max() or np.count_nonzero(np.diff(values)) < len(distinct)
    return bool(are_codes or (are_serial and are_visits))
