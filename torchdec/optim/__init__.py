"""The decentralized methods, each a `torch.optim.Optimizer`."""

from torchdec.optim.baselines.accelerated import APMC, AccDNGD
from torchdec.optim.baselines.centralised import AGD, AllReduce
from torchdec.optim.baselines.extra import P2D2, PGExtra
from torchdec.optim.baselines.push import PushDIGing, SubgradientPush
from torchdec.optim.baselines.subgradient import DSM, ClassicDDA
from torchdec.optim.core.method import Method
from torchdec.optim.core.supports import Supports
from torchdec.optim.methods.apd import APD, APDSC
from torchdec.optim.methods.dda import DDA
from torchdec.optim.methods.flexatc import FlexATC
from torchdec.optim.methods.gossip import Gossip
from torchdec.optim.methods.gradient_tracking import GradientTracking
from torchdec.optim.methods.low_rank import LowRank
from torchdec.optim.methods.mudag import Mudag, ProxMudag
from torchdec.optim.methods.pmgt import GTVR, PMGT
from torchdec.optim.parts.estimators import LSVRG, SAGA, SVRG, Estimator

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
