"""Building a stored run's model. The code is torchdec's or the caller's, and never the folder's choice."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchdec import models
from torchdec._utils.errors import InputError, one_of
from torchdec._utils.stored import is_plain
from torchdec._utils.text import shown

Builder = Callable[..., nn.Module]

_OWN: dict[str, Builder] = {f"torchdec.models.{name}": getattr(models, name) for name in models.__all__}
_SIZED_BY_SETTINGS = (models.logistic, models.least_squares, models.mlp, models.cnn)


def model_builder(node: Mapping[str, Any], given: Builder | None) -> partial[nn.Module]:
    """The function that the caller has `given`, or else torchdec's, with the stored keys."""
    keys = dict(node)
    name = keys.pop("_target_")
    if (make := given or _OWN.get(name)) is None:
        raise InputError(
            f"the run's model is built by {shown(name)}, which is not torchdec's; if you trust that code, "
            "name it with --model, or give it to torchdec.load as model="
        )
    parameters = inspect.signature(make).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    for key, value in list(keys.items()):
        if key not in parameters and not takes_any:
            del keys[key]  # the given function sets it itself
        elif not is_plain(value) and not (key in parameters and parameters[key].default == value):
            raise InputError(
                f"the run's model.{key} is {shown(str(value))}, which could name code or a file; "
                "give a function that has this value as its default, or that sets it itself"
            )
    return partial(make, **keys)


def built(
    builder: partial[nn.Module], offered: Mapping[str, object], dtype: Any, weights: Mapping[str, Tensor]
) -> nn.Module:
    """The model with these weights. A RuntimeError says that they do not fit."""
    wanted = inspect.signature(builder).parameters
    arguments = {name: value for name, value in offered.items() if name in wanted and name not in builder.keywords}
    # Without storage at first, so that sizes in the settings take no memory unless the weights bear them out.
    is_lazy = builder.func in _SIZED_BY_SETTINGS
    with torch.random.fork_rng(devices=[]), torch.device("meta") if is_lazy else contextlib.nullcontext():
        model = builder(**arguments)
    precision = getattr(torch, one_of("the run's dtype", dtype, ("float32", "float64")))
    model.to(precision).load_state_dict(weights, assign=is_lazy)
    return model.to(precision).eval()
