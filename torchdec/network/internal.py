"""What the packages above use beyond the public names. None of it is promised to users.

Of a `Network` they also use `members`, `stacked`, `mean`, `open_channel`, `open_mean`,
`check_axis` and `check_device`.
"""

from torchdec.network._channel import Channel, Traffic
from torchdec.network._codec import check_packing
from torchdec.network._faults import note_failure
from torchdec.network._launch import default_group, timeout_seconds
from torchdec.network._members import Members
from torchdec.network._polynomial import ACCELERATIONS, Polynomial, polynomial, shrinkage

__all__ = [
    "ACCELERATIONS",
    "Channel",
    "Members",
    "Polynomial",
    "Traffic",
    "check_packing",
    "default_group",
    "note_failure",
    "polynomial",
    "shrinkage",
    "timeout_seconds",
]
