"""What a run stores in preprocessing.json, to make the same features of new rows."""

import math
from collections.abc import Sequence
from typing import TypedDict

from torchdec._utils.errors import InputError
from torchdec._utils.files import PathLike
from torchdec._utils.foreign import typed
from torchdec._utils.limits import MAX_FEATURES

OTHER = "(other)"
_MOST_NAMED, _MOST_AXES = 4, 8
#: What a column of each kind must have.
_KEYS = {"number": {"fill", "marks"}, "flag": {"fill", "marks"}, "category": {"categories", "marks"}, "unused": set()}


class Column(TypedDict, total=False):
    """What is done to one column."""

    name: str  # what it is matched by
    kind: str  # "number", "flag" (true or false), "category" or "unused"
    fill: float  # for a missing number or flag: the mean of the training rows
    marks: bool  # whether a further feature is 1 where the value is missing
    categories: list[str]  # the values that get a one-hot feature each
    has_other: bool  # whether all other values share a feature after those; since format 2
    as_written: bool  # whether 030 and 30, or 2.10 and 2.1, are two categories; since format 3


class Recipe(TypedDict, total=False):
    """The first four keys are there only if the training rows came from a table."""

    plan: list[Column]
    label: str | None  # the name of its column
    layout: list[str]  # the names of all columns, in their order
    has_header: bool
    fills: bool  # whether the run had data.missing=fill
    index_base: int | None  # of a LIBSVM file
    shape: Sequence[int] | None  # of a row of features
    # Since format 2, and only where they are used:
    missing_values: dict[str, list[str]]  # the codes of each column
    positive: list[str]  # the labels that count as 1
    header: list[str]  # the file's own names, if `layout` has others


def format_of(recipe: Recipe) -> int:
    """The lowest that holds it, so that as many releases as possible read it."""
    if any("as_written" in column for column in recipe.get("plan", ())):
        return 3
    has_other = any("has_other" in column for column in recipe.get("plan", ()))
    return 2 if has_other or recipe.keys() & {"missing_values", "positive", "header"} else 1


def checked_recipe(values: object, path: PathLike) -> Recipe:
    """What a stored file holds, as plain data of the declared types and of a bounded size."""
    recipe: Recipe = typed(values, Recipe, f"{path} is damaged")
    shape, plan = recipe.get("shape") or (), recipe.get("plan", [])
    if len(shape) > _MOST_AXES or any(size < 1 for size in shape) or math.prod(shape) > MAX_FEATURES:
        raise InputError(f"{path} is damaged (a row must have 1 to {MAX_FEATURES:,} features)")
    for number, column in enumerate(plan, 1):
        is_whole = column.get("kind") in _KEYS and {"name", *_KEYS[column["kind"]]} <= column.keys()
        if not is_whole or not math.isfinite(column.get("fill", 0.0)):
            raise InputError(f"{path} is damaged (column {number} of its plan)")
    if "plan" in recipe and "layout" not in recipe:
        raise InputError(f"{path} is damaged (its plan has no layout)")
    return recipe


def used(plan: list[Column]) -> list[Column]:
    return [column for column in plan if column["kind"] != "unused"]


def is_plain(plan: list[Column]) -> bool:
    """Whether each column is one feature, as it is."""
    return all(column["kind"] == "number" and not column["marks"] for column in plan)


def features_of(column: Column, other: str | None = None) -> list[str]:
    """`other` names the merged categories. By default it says which they are not, as their own names stay at home."""
    name, values = column["name"], list(column.get("categories", ()))
    if column.get("has_other"):
        told = ", ".join(values) if len(values) <= _MOST_NAMED else f"the {len(values)} named"
        values.append(other or f"(other than {told})")
    names = [f"{name}={value}" for value in values] or [name]
    return [*names, f"{name} is missing"] if column["marks"] else names


def feature_names(plan: list[Column]) -> list[str]:
    return [name for column in used(plan) for name in features_of(column, OTHER)]
