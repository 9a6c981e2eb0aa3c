"""What the packages above use beyond the public names. None of it is promised to users."""

from torchdec.topology._named import as_topology
from torchdec.topology._spectrum import circulant_eigenvalues
from torchdec.topology._sums import Transfer, can_sum, sum_schedule
from torchdec.topology._survivors import among, disconnection_of, keeps_balance
from torchdec.topology._weights import Links, links_of
