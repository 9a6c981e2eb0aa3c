"""What the packages above use beyond the public names. None of it is promised to users."""

from torchdec.topology._named import as_topology
from torchdec.topology._weights import Links, links_of

__all__ = ["Links", "as_topology", "links_of"]
