"""Building the objects that config groups name."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from hydra.utils import get_object

from torchdec._utils.errors import InputError, switch


def target(group: str, node: object) -> Callable[..., Any]:
    """The class or function that a config group's `_target_` names."""
    if not isinstance(node, Mapping) or not (path := node.get("_target_")) or not isinstance(path, str):
        raise InputError(f"the {group} config needs a _target_ that names a class or function, got {node!r}")
    try:
        found = get_object(path)
    except ImportError as error:
        cause = error.__cause__ or error
        raise InputError(f"{group}._target_={path} cannot be imported: {cause}") from None
    if not callable(found):
        raise InputError(f"{group}._target_={path} is neither a class nor a function")
    return found


def takes(function: Callable[..., object], name: str) -> bool:
    return name in inspect.signature(function).parameters


def build(group: str, node: Mapping[str, Any], *arguments: object, **offered: object) -> Any:
    """Call a group's target with its keys, and with those `offered` values that it takes."""
    function = target(group, node)
    signature = inspect.signature(function)
    keys = {name: value for name, value in offered.items() if name in signature.parameters}
    keys |= {name: value for name, value in node.items() if name != "_target_"}
    for name, parameter in signature.parameters.items():
        # Our own targets check their booleans, but torch's and the user's would take "no" for true.
        if isinstance(parameter.default, bool) or str(parameter.annotation).startswith("bool"):
            switch(f"{group}.{name}", keys.get(name))
    try:
        signature.bind(*arguments, **keys)
    except TypeError as error:
        raise InputError(f"{group}: {node['_target_']} {error}") from None
    try:
        return function(*arguments, **keys)
    except InputError as error:
        raise InputError(f"{group}: {error}") from None
    except (TypeError, ValueError, IndexError) as error:
        if not node["_target_"].startswith(("torch.", "torchdec.")):
            raise  # a fault in the user's own code, where the traceback helps
        raise InputError(f"{group}: {error}") from error
