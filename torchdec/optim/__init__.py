"""The decentralized methods, each a `torch.optim.Optimizer`."""

from torchdec.optim._accelerated import APMC, AccDNGD
from torchdec.optim._apd import APD, APDSC
from torchdec.optim._centralised import AGD, AllReduce
from torchdec.optim._dda import DDA
from torchdec.optim._estimators import LSVRG, SAGA, SVRG, Estimator
from torchdec.optim._extra import P2D2, PGExtra
from torchdec.optim._flexatc import FlexATC
from torchdec.optim._gossip import Gossip
from torchdec.optim._gradient_tracking import GradientTracking
from torchdec.optim._low_rank import LowRank
from torchdec.optim._method import Method
from torchdec.optim._mudag import Mudag, ProxMudag
from torchdec.optim._pmgt import GTVR, PMGT
from torchdec.optim._push import PushDIGing, SubgradientPush
from torchdec.optim._subgradient import DSM, ClassicDDA
from torchdec.optim._supports import Supports

__all__ = [
    "AGD",
    "APD",
    "APDSC",
    "APMC",
    "DDA",
    "DSM",
    "GTVR",
    "LSVRG",
    "P2D2",
    "PMGT",
    "SAGA",
    "SVRG",
    "AccDNGD",
    "AllReduce",
    "ClassicDDA",
    "Estimator",
    "FlexATC",
    "Gossip",
    "GradientTracking",
    "LowRank",
    "Method",
    "Mudag",
    "PGExtra",
    "ProxMudag",
    "PushDIGing",
    "SubgradientPush",
    "Supports",
]
