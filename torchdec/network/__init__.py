"""Mixing over a graph, wherever the agents run."""

from torchdec._utils.moved import keep_pickles_loading
from torchdec.network._network import Network

__all__ = ["Network"]

keep_pickles_loading(__name__, "_channel", now="torchdec.network.mixing.channel")
