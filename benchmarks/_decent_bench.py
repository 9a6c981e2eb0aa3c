"""Runs in decent-bench's own environment: NIDS on the rows in an .npz file. Prints seconds a step on request."""

import sys
import time

import networkx as nx
import numpy as np
from decent_array import interoperability as iop
from decent_array.types import Devices, Frameworks
from decent_bench.agents import Agent
from decent_bench.algorithms.p2p import NIDS
from decent_bench.costs import L2RegularizerCost, LogisticRegressionCost
from decent_bench.networks import P2PNetwork

iop.set_backend(Frameworks.NUMPY, Devices.CPU)
saved, steps = np.load(sys.argv[1]), 30
rows = [
    [(iop.from_numpy(a), iop.from_numpy(np.array([b]))) for a, b in zip(features, labels, strict=True)]
    for features, labels in zip(saved["features"], saved["labels"], strict=True)
]
penalty = float(saved["l2"]) * L2RegularizerCost(saved["features"].shape[2:])
agents = [Agent(LogisticRegressionCost(own) + penalty, state_snapshot_period=10**9) for own in rows]  # no history
network, method = P2PNetwork(nx.cycle_graph(len(agents)), agents), NIDS(step_size=float(saved["lr"]))
method.run(network, 2)
for turn, _ in enumerate(sys.stdin):
    began, done = time.perf_counter(), 2 + turn * steps
    method.run(network, done + steps, start_iteration=done)
    print((time.perf_counter() - began) / steps, flush=True)
