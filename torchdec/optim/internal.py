"""What the packages above use beyond the public names. None of it is promised to users.

Of a method they also use the members that `Decentralized` lists under "For the trainer".
"""

from torchdec.optim._auto import auto
from torchdec.optim._base import Decentralized, method_class
from torchdec.optim._curvature import estimate_curvature, largest_eigenvalues, mean_of, rounded_up, smoothness
from torchdec.optim._monitor import log
from torchdec.optim._plain import PlainSGD
from torchdec.optim._supports import refusal
from torchdec.optim._surroundings import layers_of
from torchdec.optim._tuning import Curvature

__all__ = [
    "Curvature",
    "Decentralized",
    "PlainSGD",
    "auto",
    "estimate_curvature",
    "largest_eigenvalues",
    "layers_of",
    "log",
    "mean_of",
    "method_class",
    "refusal",
    "rounded_up",
    "smoothness",
]
