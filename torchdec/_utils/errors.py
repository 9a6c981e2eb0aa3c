"""The errors that torchdec raises on purpose, with argument checks and words for messages."""

import contextlib
import math
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextvars import ContextVar
from numbers import Integral, Real
from typing import TypeVar

Choice = TypeVar("Choice")

_site_names: list[str] = []
_doubts: ContextVar[list[str]] = ContextVar("doubts")


class InputError(ValueError):
    """An argument, setting or file that cannot be used. The message names the cause."""


class Refusal(InputError):
    """A site's refusal of its own data. Other sites hear only the `cause`, which quotes nothing of them."""

    def __init__(self, message: str, cause: str = "") -> None:
        super().__init__(message)
        self.cause = cause


class NetworkError(RuntimeError):
    """Another agent did not answer. The message names this agent, the peer and the step."""


def number(
    name: str, value: object, *, above: float | None = None, least: float | None = None, most: float | None = None
) -> float:
    """Return `value` as a float, or refuse it unless it is finite and within the given bounds."""
    if (
        isinstance(value, Real)
        and not isinstance(value, bool)
        and _is_finite(value)
        and (above is None or float(value) > above)
        and (least is None or float(value) >= least)
        and (most is None or float(value) <= most)
    ):
        return float(value)
    bounds = {"above": above, "at least": least, "at most": most}
    wanted = " and".join(f" {word} {at:g}" for word, at in bounds.items() if at is not None)
    raise InputError(f"{name} must be a finite number{wanted}, got {value!r}")


def _is_finite(value: Real) -> bool:
    try:
        return math.isfinite(value)
    except OverflowError:  # a whole number that no float holds
        return False


def integer(name: str, value: object, *, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int, or refuse it unless it is whole and within the given bounds."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number at least {least}, got {value!r}")
    if most is not None and int(value) > most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, got {value!r}")
    return int(value)


def switch(name: str, value: object) -> bool:
    """Return `value` as a bool, and refuse text, since "no" would count as true."""
    if isinstance(value, str):
        raise InputError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def one_of(name: str, value: Choice, choices: Collection[object]) -> Choice:
    """Return `value`, or refuse it unless it is among `choices`."""
    if value not in list(choices):
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}, got {value!r}")
    return value


def warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def doubt(message: str) -> None:
    """A warning that readers of a run's report should see too. It must quote no value that is to stay at home."""
    warnings.warn(message, stacklevel=3)
    _doubts.get([]).append(message)


@contextlib.contextmanager
def collected_doubts() -> Iterator[list[str]]:
    token = _doubts.set(found := list[str]())
    try:
        yield found
    finally:
        _doubts.reset(token)


@contextlib.contextmanager
def parsing(message: Callable[[Exception], str]) -> Iterator[None]:
    """Refuse a file that another library's parser fails on, with whichever kind of error."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(message(error)) from None


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def use_site_names(names: Sequence[str]) -> None:
    """Have this process's messages call the agents by these names; by number, if there are none."""
    _site_names[:] = names


def named(agents: range | int) -> str:
    agents = range(agents, agents + 1) if isinstance(agents, int) else agents
    return listed(agents) if len(agents) == 1 else f"agents {agents[0]} to {agents[-1]}"


def listed(agents: Sequence[int]) -> str:
    """Some agents by name or number, the first dozen of them."""
    more = f" and {len(agents) - 12} more" if len(agents) > 12 else ""
    has_names = _site_names and all(0 <= agent < len(_site_names) for agent in agents)
    names = (_site_names[agent] if has_names else str(agent) for agent in agents[:12])
    return f"{'site' if has_names else 'agent'}{'s' * (len(agents) != 1)} {', '.join(names)}{more}"
