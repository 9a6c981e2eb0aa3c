"""What the packages above use beyond the public names. None of it is promised to users.

Of a `Network` they also use `session`, `members`, `whole`, `stacked`, `choices`, `obstacle`, `pace`
and the methods marked "Internal".
"""

from torchdec.network._network import launched
from torchdec.network.membership.requirements import check_platform, refuse_peers
from torchdec.network.membership.rules import Rules
from torchdec.network.membership.session import Change, Participant, Session, StepCount
from torchdec.network.mixing.channel import Channel, Traffic
from torchdec.network.mixing.codec import check_bits, check_packing
from torchdec.network.mixing.polynomial import ACCELERATIONS, Polynomial, polynomial, shrinkage
from torchdec.network.pace import WINDOW_STEPS
from torchdec.network.transport.errors import ContactLost
from torchdec.network.transport.members import Members
from torchdec.network.transport.point_to_point import Feed
from torchdec.network.transport.state_transfer import share_tree, travels_whole
from torchdec.network.transport.torchrun import default_group
from torchdec.network.transport.waiting import waiting
