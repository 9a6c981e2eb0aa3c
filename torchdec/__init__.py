"""Decentralized machine learning for PyTorch."""

from torchdec import data, optim, prox, topology
from torchdec._utils.errors import InputError, NetworkError
from torchdec._utils.moved import keep_pickles_loading
from torchdec.data import Sampler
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
    LowRank,
    Mudag,
    ProxMudag,
)
from torchdec.optim.internal import Curvature, auto, estimate_curvature, log
from torchdec.prediction import load

__version__ = "0.1.0"

__all__ = [
    "APD",
    "APDSC",
    "DDA",
    "LSVRG",
    "PMGT",
    "SAGA",
    "Curvature",
    "FlexATC",
    "Gossip",
    "GradientTracking",
    "InputError",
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

keep_pickles_loading(__name__, "_errors")
