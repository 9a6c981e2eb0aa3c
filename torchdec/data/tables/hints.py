"""Doubts about a table that only its owner can settle.

Each function also returns them by column, without a value, for the other sites.
"""

import re

import numpy as np

from torchdec._utils.errors import doubt
from torchdec._utils.text import shown
from torchdec.data.readers.delimited import Delimited
from torchdec.data.tables.cleaning import likely_codes
from torchdec.data.tables.encoding import as_words
from torchdec.data.tables.labelled import Labelled

_MOST_HINTS = 8
_MOST_CODES = 50
_PADDED = re.compile(r"0\d{2,}")
_CENTRE = r"cent(re|er)|site|hospital|clinic|inst|institution"
_CENTRE_NAME = re.compile(rf"({_CENTRE})([ _.-]?(id|no|name|code))?", re.I)
_CODE_NAME = re.compile(rf"{_CENTRE}|race|ethnicity|region|ward|zip|postcode|.*[ _.-](code|type)", re.I)


def hint_at_missing_values(rows: Labelled) -> dict[int, str]:
    table, keys = rows.table, rows.table.sheet.keys
    found: dict[int, list[str]] = {}
    for column, code in likely_codes(table, [c for c in rows.features if c not in rows.categorical], rows.label):
        if column not in rows.confirmed:
            found.setdefault(column, []).append(code)
    if hints := list(found.items())[:_MOST_HINTS]:
        places = ", ".join(f"{' and '.join(codes)} in {table.sheet.title(column)}" for column, codes in hints)
        setting = ",".join(f"{keys[c] if table.sheet.names else c}:[{','.join(codes)}]" for c, codes in hints)
        fix = f"if so, set 'data.missing_values={{{setting}}}'"
        doubt(f"{table.sheet.path}: {places} may stand for a missing value; {fix}")
    return {column: "may have a code for a missing value, which counts as a value" for column, _ in hints}


def hint_at_categories(rows: Labelled, ids: set[int]) -> dict[int, str]:
    """Whole numbers that have leading zeros, or a name such as "race", are seldom amounts."""
    table, sheet, found = rows.table, rows.table.sheet, []
    first_rows = [cells for _, cells in sheet.head] if isinstance(sheet, Delimited) else [sheet.first_row()]
    for column in sorted(set(table.slots) - rows.categorical - rows.confirmed - ids):
        is_padded = any(_PADDED.fullmatch(cells[column]) for cells in first_rows if column < len(cells))
        if is_padded or _CODE_NAME.fullmatch(sheet.keys[column]):
            distinct = np.unique(np.asarray(table[column])[~table.missing(column)])
            if len(distinct) > 2 and (is_padded or len(distinct) <= _MOST_CODES) and not (distinct % 1).any():
                found.append(column)
    if found := found[:_MOST_HINTS]:
        places = ", ".join(map(sheet.title, found))
        setting = ",".join(sheet.keys[column] if sheet.names else str(column) for column in found)
        fix = f"if so, set 'data.categorical=[{setting}]'"
        doubt(f"{sheet.path}: {places} may hold codes, which count as amounts; {fix}")
    return dict.fromkeys(found, "may hold codes, which count as amounts")


def hint_at_groups(rows: Labelled) -> dict[int, str]:
    """Where each centre numbers its own patients, a number alone joins strangers."""
    keys = rows.table.sheet.keys
    if len(rows.groups) != 1 or rows.groups[0] in rows.confirmed:
        return {}
    group, groups = keys[rows.groups[0]], rows.group_of_rows().codes
    for column in (column for column in rows.features if _CENTRE_NAME.fullmatch(keys[column])):
        pairs = np.unique(np.column_stack([groups, as_words(rows.table, column).codes]), axis=0)
        if len(pairs) > 1.1 * len(np.unique(groups)):
            doubt(
                f"the same {shown(group)} occurs under several values of {shown(keys[column])}, and counts as one "
                f"group; if each has ids of its own, set 'data.group=[{keys[column]},{group}]'"
            )
            return {column: "may have ids of its own for each value, which data.group joins"}
    return {}
