"""A picture of a topology."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from torchdec.topology import Topology

if TYPE_CHECKING:
    from PIL.Image import Image

_SIZE = 640
_MOST_NODES, _MOST_LINKS = 300, 6000
_NODE, _LINK = (31, 119, 180), (140, 140, 140)


def picture(topology: Topology) -> Image:
    """Nodes and links; for a large graph, the pattern of its matrix. Pillow starts far faster than matplotlib."""
    from PIL import Image, ImageDraw

    agents, links = topology.agents, topology.mean_matrix.tocoo()
    if agents > _MOST_NODES or links.nnz > _MOST_LINKS:
        side = min(agents, _SIZE // 2)
        pixels = np.full((side, side, 3), 255, dtype=np.uint8)
        pixels[links.row.astype(np.int64) * side // agents, links.col.astype(np.int64) * side // agents] = _NODE
        return Image.fromarray(pixels).resize((_SIZE, _SIZE), Image.Resampling.NEAREST)
    image = Image.new("RGB", (2 * _SIZE, 2 * _SIZE), "white")  # drawn large and reduced, for smooth lines
    draw, radius = ImageDraw.Draw(image), float(np.clip(180 / np.sqrt(agents), 8, 44))
    at = _SIZE + _positions(topology) * (_SIZE - radius - 16)
    for receiver, sender in zip(links.row, links.col, strict=True):
        if receiver != sender:
            draw.line([*at[sender], *at[receiver]], fill=_LINK, width=3 if agents <= 40 else 1)
            if not topology.symmetric:
                along = (at[receiver] - at[sender]) / max(np.linalg.norm(at[receiver] - at[sender]), 1e-9) * radius
                tip, across = at[receiver] - along, along[::-1] * [0.25, -0.25]
                draw.polygon([*tip, *(tip - 0.8 * along + across), *(tip - 0.8 * along - across)], fill=_LINK)
    for agent, centre in enumerate(at):
        draw.ellipse([*(centre - radius), *(centre + radius)], fill=_NODE)
        if agents <= 64:
            draw.text(tuple(centre), str(agent), fill="white", anchor="mm", font_size=radius)
    return image.reduce(2)


def _positions(topology: Topology) -> np.ndarray:
    """In [−1, 1]²: a circle for graphs built on a ring, and otherwise a spring layout."""
    agents = np.arange(topology.agents)
    angles = 2 * np.pi * agents / topology.agents
    if (topology.mean_matrix[(agents + 1) % topology.agents, agents] > 0).all():
        return np.stack([np.sin(angles), -np.cos(angles)], axis=1)
    import networkx as nx

    layout = nx.spring_layout(topology.graph().to_undirected(), weight=None, seed=0, iterations=100)
    return np.array([layout[agent] for agent in agents])
