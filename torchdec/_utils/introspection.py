"""The two things that torch's interfaces do not tell an optimizer: who holds it, and who calls it."""

import gc
import inspect
from collections.abc import Iterator
from typing import Any, TypeVar

T = TypeVar("T")


def instances_of(base: type[T]) -> list[T]:
    """All that exist. The search takes up to 0.2 s, so it has no place in a steady step.

    A parameter does not know its module, nor an optimizer its schedulers.
    """
    kinds = {base, *subclasses_of(base)}
    return [each for each in gc.get_objects() if type(each) in kinds]


def subclasses_of(base: type[T]) -> Iterator[type[T]]:
    for kind in base.__subclasses__():
        yield kind
        yield from subclasses_of(kind)


def is_called_from(modules: tuple[str, ...], depth: int) -> bool:
    """Whether one of these modules is among so many callers of the function that asks.

    It tells apart libraries that use one attribute or method of an optimizer in opposite ways.
    """
    frame = inspect.currentframe()
    for distance in range(depth + 1):
        frame = frame and frame.f_back
        if distance and frame and frame.f_globals.get("__name__", "").startswith(modules):
            return True
    return False


def caller_in(package: str, depth: int) -> Any:
    """The nearest object, among so many callers, one of whose methods in this package is running; or None."""
    frame = inspect.currentframe()
    for _ in range(depth + 1):
        frame = frame and frame.f_back
        if frame and frame.f_globals.get("__name__", "").startswith(package) and "self" in frame.f_locals:
            return frame.f_locals["self"]
    return None
