"""What a run stores in preprocessing.json, to make the same features of new rows."""

from collections.abc import Sequence
from typing import TypedDict


class Column(TypedDict, total=False):
    """What is done to one column."""

    name: str  # what it is matched by
    kind: str  # "number", "flag" (true or false), "category" or "unused"
    fill: float  # for a missing number or flag: the mean of the training rows
    marks: bool  # whether a further feature is 1 where the value is missing
    categories: list[str]  # the values that get a one-hot feature each


class Recipe(TypedDict, total=False):
    """The first four keys are there only if the training rows came from a table."""

    plan: list[Column]
    label: str | None  # the name of its column
    layout: list[str]  # the names of all columns, in their order
    has_header: bool
    fills: bool  # whether a column that new rows lack counts as missing, and is not refused
    index_base: int | None  # of a LIBSVM file
    shape: Sequence[int] | None  # of a row of features


def used(plan: list[Column]) -> list[Column]:
    return [column for column in plan if column["kind"] != "unused"]


def is_plain(plan: list[Column]) -> bool:
    """Whether each column is one feature, as it is."""
    return all(column["kind"] == "number" and not column["marks"] for column in plan)


def feature_names(plan: list[Column]) -> list[str]:
    names = []
    for column in used(plan):
        name = column["name"]
        names += [f"{name}={word}" for word in column.get("categories", ())] or [name]
        names += [f"{name} is missing"] * column["marks"]
    return names
