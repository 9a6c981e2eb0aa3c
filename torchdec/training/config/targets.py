"""Building the objects that config groups name."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torchdec._utils.errors import InputError, switch


def target(group: str, node: object) -> Callable[..., Any]:
    """The class or function that a config group's `_target_` names."""
    from hydra.utils import get_object

    if not isinstance(node, Mapping) or not node.get("_target_"):
        raise InputError(f"the {group} config needs a _target_ that names a class or function, got {node!r}")
    try:
        return get_object(node["_target_"])
    except ImportError as error:
        raise InputError(
            f"{group}._target_={node['_target_']} cannot be imported: {error.__cause__ or error}"
        ) from None


def takes(function: Callable[..., object], name: str) -> bool:
    return name in inspect.signature(function).parameters


def build(group: str, node: Mapping[str, Any], *arguments: object, **offered: object) -> Any:
    """Call a group's target with its keys, and with those `offered` values that it has a parameter for."""
    function = target(group, node)
    signature = inspect.signature(function)
    keys = {name: value for name, value in offered.items() if name in signature.parameters}
    keys |= {name: value for name, value in node.items() if name != "_target_"}
    for name, parameter in signature.parameters.items():
        # torchdec's own targets check their switches, but torch's and the user's would take "no" for true.
        if name in keys and (isinstance(parameter.default, bool) or str(parameter.annotation).startswith("bool")):
            switch(f"{group}.{name}", keys[name])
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
