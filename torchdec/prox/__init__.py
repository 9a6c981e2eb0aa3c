"""Proximal operators, attached to parameters as hooks."""

from torchdec.prox._constraints import Box, L1Ball, L2Ball, NonNegative, Simplex
from torchdec.prox._hook import register
from torchdec.prox._operator import Operator
from torchdec.prox._penalties import L1, ElasticNet, GroupLasso, NuclearNorm, SquaredL2
from torchdec.prox._steps import effective_step

__all__ = [
    "L1",
    "Box",
    "ElasticNet",
    "GroupLasso",
    "L1Ball",
    "L2Ball",
    "NonNegative",
    "NuclearNorm",
    "Operator",
    "Simplex",
    "SquaredL2",
    "effective_step",
    "register",
]
