"""The decentralized methods, each a `torch.optim.Optimizer`.

methods/    the five papers (Mudag, PMGT-VR, APD, DDA, FlexATC), and the other wrappers
baselines/  what the papers compare with
parts/      pieces of single methods, such as estimators and sketches
tuning/     step sizes and rounds
core/       the base of all methods
checks/     what would spoil training without an error
"""

from torchdec._utils.moved import keep_pickles_loading
from torchdec.optim.baselines.accelerated import APMC, AccDNGD
from torchdec.optim.baselines.centralised import AGD, AllReduce
from torchdec.optim.baselines.extra import P2D2, PGExtra
from torchdec.optim.baselines.push import PushDIGing, SubgradientPush
from torchdec.optim.baselines.subgradient import DSM, ClassicDDA
from torchdec.optim.core import choices
from torchdec.optim.core.method import Method
from torchdec.optim.core.supports import Supports
from torchdec.optim.methods.apd import APD, APDSC
from torchdec.optim.methods.dda import DDA
from torchdec.optim.methods.flexatc import FlexATC
from torchdec.optim.methods.gossip import Gossip
from torchdec.optim.methods.gradient_tracking import GradientTracking
from torchdec.optim.methods.local_steps import LocalSteps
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
    "LocalSteps",
    "LowRank",
    "Method",
    "Mudag",
    "PGExtra",
    "ProxMudag",
    "PushDIGing",
    "SubgradientPush",
    "Supports",
]

keep_pickles_loading(
    __name__,
    "_accelerated _apd _centralised _dda _estimators _extra _flexatc _gossip _gradient_tracking "
    "_low_rank _method _mudag _pmgt _push _subgradient _supports",
)
keep_pickles_loading(__name__, "_tuning", now=choices.__name__)
