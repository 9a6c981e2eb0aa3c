"""What the packages above use beyond the public names. None of it is promised to users."""

from torchdec.models._design import Design, design
from torchdec.models._linear import LinearModel, joined, predicted
from torchdec.models._objective import LinearObjective
from torchdec.models._passes import Passes
from torchdec.models._replicate import replicate
from torchdec.models._second_order import SecondOrder
from torchdec.models._turns import Turns, is_quicker_in_turn
