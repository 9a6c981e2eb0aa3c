"""Eight agents average their numbers by talking to their neighbours. Draws mixing.png.

python examples/mixing.py
"""

import networkx as nx
import torch
from matplotlib.figure import Figure

import torchdec

start = torch.tensor([8.0, 0, 0, 0, 0, 0, 0, 0], dtype=torch.float64)  # agent 0 holds 8, so the mean is 1


def after(rounds, topology):
    network = torchdec.Network(topology, agents=8)
    return network.mix(start.clone(), rounds=rounds) if rounds else start


figure = Figure(figsize=(11, 2.8), layout="constrained")
*rings, chart = figure.subplots(1, 4, width_ratios=[1, 1, 1, 1.5])
ring = nx.cycle_graph(8)
for axes, rounds, title in zip(rings, (0, 1, 10), ("at the start", "after 1 round", "after 10 rounds"), strict=True):
    values = after(rounds, ring).tolist()
    labels = {agent: f"{value:.2g}" for agent, value in enumerate(values)}
    colours = {"node_color": values, "cmap": "Blues", "vmin": 0, "vmax": 12, "edgecolors": "black"}
    nx.draw_circular(ring, ax=axes, labels=labels, node_size=750, font_size=9, margins=0.12, **colours)
    axes.set(title=title, aspect="equal")
for name, marker in (("ring", "o"), ("torus", "s")):
    gap = torchdec.Network(name, agents=8).topology.spectrum.gap
    errors = [float((after(rounds, name) - 1).abs().max()) for rounds in range(16)]
    chart.semilogy(errors, marker=marker, markevery=3, label=f"{name}, gap {gap:.2f}")
chart.set(xlabel="rounds", xticks=range(0, 16, 3), ylabel="largest distance from the mean")
chart.legend(frameon=False, fontsize=9)
figure.savefig("mixing.png", dpi=100)
print(f"after 10 rounds on the ring, agent 0 holds {after(10, 'ring')[0]:.3f}")
