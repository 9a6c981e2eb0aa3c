"""A picture of a topology."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image, ImageDraw  # which load far faster than matplotlib

from torchdec.topology import Topology

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIZE = 640
_MOST_NODES, _MOST_LINKS = 300, 6000
_NODE, _LINK = (31, 119, 180), (140, 140, 140)
_last_drawn: dict[str, bytes] = {}  # the runs of an experiment mostly share their graph


def picture_as_png(topology: Topology) -> bytes:
    if (key := topology.fingerprint()) not in _last_drawn:
        picture(topology).save(png := io.BytesIO(), "PNG", compress_level=1)
        _last_drawn.clear()
        _last_drawn[key] = png.getvalue()
    return _last_drawn[key]


def figure_of(topology: Topology) -> Figure:
    from matplotlib.figure import Figure

    figure = Figure()
    figure.figimage(np.asarray(picture(topology)), resize=True)
    return figure


def picture(topology: Topology) -> Image.Image:
    """Nodes and links; for a large graph, the sparsity pattern of its matrix."""
    agents, links = topology.agents, topology.mean_matrix.tocoo()
    if agents > _MOST_NODES or links.nnz > _MOST_LINKS:
        side = min(agents, SIZE // 2)
        pixels = np.full((side, side, 3), 255, dtype=np.uint8)
        pixel_of = np.arange(agents) * side // agents
        pixels[pixel_of[links.row], pixel_of[links.col]] = _NODE
        return Image.fromarray(pixels).resize((SIZE, SIZE), Image.Resampling.NEAREST)
    image = Image.new("RGB", (2 * SIZE, 2 * SIZE), "white")  # supersampled, for smooth lines
    draw, radius = ImageDraw.Draw(image), float(np.clip(180 / np.sqrt(agents), 8, 44))
    at = SIZE + _positions(topology) * (SIZE - radius - 16)
    for receiver, sender in zip(links.row, links.col, strict=True):
        if receiver != sender:
            draw.line([*at[sender], *at[receiver]], fill=_LINK, width=3 if agents <= 40 else 1)
            if not topology.symmetric:
                arrow = at[receiver] - at[sender]
                along = arrow / max(np.linalg.norm(arrow), 1e-9) * radius
                tip, across = at[receiver] - along, along[::-1] * [0.25, -0.25]
                base = tip - 0.8 * along
                draw.polygon([*tip, *(base + across), *(base - across)], fill=_LINK)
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
