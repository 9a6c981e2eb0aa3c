"""Mixing over a graph, wherever the agents run."""

from torchdec.network._network import Network

__all__ = ["Network"]
