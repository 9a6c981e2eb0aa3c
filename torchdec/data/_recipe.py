"""What a run stores in preprocessing.json, to make the same features of new rows."""

from collections.abc import Sequence
from typing import TypedDict

OTHER = "(other)"


class Column(TypedDict, total=False):
    """What is done to one column."""

    name: str  # what it is matched by
    kind: str  # "number", "flag" (true or false), "category" or "unused"
    fill: float  # for a missing number or flag: the mean of the training rows
    marks: bool  # whether a further feature is 1 where the value is missing
    categories: list[str]  # the values that get a one-hot feature each
    has_other: bool  # whether all other values share a feature after those; since format 2


class Recipe(TypedDict, total=False):
    """The first four keys are there only if the training rows came from a table."""

    plan: list[Column]
    label: str | None  # the name of its column
    layout: list[str]  # the names of all columns, in their order
    has_header: bool
    fills: bool  # whether a column that new rows lack counts as missing, and is not refused
    index_base: int | None  # of a LIBSVM file
    shape: Sequence[int] | None  # of a row of features
    # Since format 2, and only where they are used:
    missing_values: dict[str, list[str]]  # the codes of each column
    positive: list[str]  # the labels that count as 1
    header: list[str]  # the file's own names, if `layout` has others


def format_of(recipe: Recipe) -> int:
    """The lowest that holds it, so that as many releases as possible read it."""
    has_other = any("has_other" in column for column in recipe.get("plan", ()))
    return 2 if has_other or recipe.keys() & {"missing_values", "positive", "header"} else 1


def used(plan: list[Column]) -> list[Column]:
    return [column for column in plan if column["kind"] != "unused"]


def is_plain(plan: list[Column]) -> bool:
    """Whether each column is one feature, as it is."""
    return all(column["kind"] == "number" and not column["marks"] for column in plan)


def features_of(column: Column) -> list[str]:
    name, values = column["name"], [*column.get("categories", ()), *[OTHER] * column.get("has_other", False)]
    return ([f"{name}={value}" for value in values] or [name]) + [f"{name} is missing"] * column["marks"]


def feature_names(plan: list[Column]) -> list[str]:
    return [name for column in used(plan) for name in features_of(column)]
