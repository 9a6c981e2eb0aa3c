"""What the packages above use beyond the public names. None of it is promised to users.

Of a `Network` they also use `members`, `company`, `whole`, `stacked`, `choices` and the methods marked "Internal".
"""

from torchdec.network._channel import Channel, Traffic
from torchdec.network._codec import check_bits, check_packing
from torchdec.network._faults import ContactLost, note_failure
from torchdec.network._launch import default_group
from torchdec.network._members import Members
from torchdec.network._network import launched, rules_of
from torchdec.network._parcels import share_tree
from torchdec.network._polynomial import ACCELERATIONS, Polynomial, polynomial, shrinkage
from torchdec.network.survival.company import Change, Participant
from torchdec.network.survival.launch import VARIABLE as LAUNCH_VARIABLE
from torchdec.network.survival.launch import launch_folder, standing_file, tell_launcher

__all__ = [
    "ACCELERATIONS",
    "LAUNCH_VARIABLE",
    "Change",
    "Channel",
    "ContactLost",
    "Members",
    "Participant",
    "Polynomial",
    "Traffic",
    "check_bits",
    "check_packing",
    "default_group",
    "launch_folder",
    "launched",
    "note_failure",
    "polynomial",
    "rules_of",
    "share_tree",
    "shrinkage",
    "standing_file",
    "tell_launcher",
]
