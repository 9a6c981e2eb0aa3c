"""Decentralized machine learning for PyTorch."""

import importlib as _importlib
import typing as _typing

from torchdec._links import identity as _identity
from torchdec._utils import exit_status as _exit_status
from torchdec._utils import moved as _moved
from torchdec._utils.errors import InputError, NetworkError
from torchdec._utils.version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from torchdec import data, optim, prox, topology
    from torchdec.data import Sampler
    from torchdec.data.internal import AdaptiveBatches
    from torchdec.models.internal import replicate
    from torchdec.network import Network
    from torchdec.optim import (
        APD,
        APDSC,
        DDA,
        LSVRG,
        PMGT,
        SAGA,
        FlexATC,
        Gossip,
        GradientTracking,
        LocalSteps,
        LowRank,
        Mudag,
        ProxMudag,
    )
    from torchdec.optim.internal import Curvature, auto, estimate_curvature, log
    from torchdec.prediction import load

__all__ = [
    "APD",
    "APDSC",
    "DDA",
    "LSVRG",
    "PMGT",
    "SAGA",
    "AdaptiveBatches",
    "Curvature",
    "FlexATC",
    "Gossip",
    "GradientTracking",
    "InputError",
    "LocalSteps",
    "LowRank",
    "Mudag",
    "Network",
    "NetworkError",
    "ProxMudag",
    "Sampler",
    "auto",
    "data",
    "estimate_curvature",
    "load",
    "log",
    "optim",
    "prox",
    "replicate",
    "topology",
]

# Each name is imported at its first use, so that a relay and a link process need no torch.
_PACKAGES = ("data", "models", "network", "optim", "prediction", "prox", "topology")
_HOMES = {
    "AdaptiveBatches": "data.internal",
    "Sampler": "data",
    "replicate": "models.internal",
    "Network": "network",
    "load": "prediction",
    **dict.fromkeys(("Curvature", "auto", "estimate_curvature", "log"), "optim.internal"),
}


def __getattr__(name: str) -> object:
    if name in _PACKAGES:
        return _importlib.import_module(f"{__name__}.{name}")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = _importlib.import_module(f"{__name__}.{_HOMES.get(name, 'optim')}")
    return globals().setdefault(name, getattr(home, name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_moved.keep_pickles_loading(__name__, "_errors")
if _identity.lists_others():
    _exit_status.watch_exit_code()  # now, as `sys.exit(main())` looks the function up before any network exists
