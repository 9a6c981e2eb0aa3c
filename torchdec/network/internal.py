"""What the packages above use beyond the public names. None of it is promised to users.

Of a `Network` they also use `members`, `company`, `whole`, `stacked`, `choices` and the methods marked "Internal".
"""

from torchdec.network._network import launched, rules_of
from torchdec.network.membership.elastic import Change, Participant
from torchdec.network.membership.launcher_notes import VARIABLE as LAUNCH_VARIABLE
from torchdec.network.membership.launcher_notes import launch_folder, standing_file, tell_launcher
from torchdec.network.mixing.channel import Channel, Traffic
from torchdec.network.mixing.codec import check_bits, check_packing
from torchdec.network.mixing.polynomial import ACCELERATIONS, Polynomial, polynomial, shrinkage
from torchdec.network.transport.errors import ContactLost, note_failure
from torchdec.network.transport.members import Members
from torchdec.network.transport.state_transfer import share_tree
from torchdec.network.transport.torchrun import default_group
