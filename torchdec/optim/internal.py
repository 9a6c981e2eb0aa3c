"""What the packages above use beyond the public names. None of it is promised to users.

Of a method they also use the members that `Decentralized` lists under "For the trainer".
"""

from torchdec.optim.checks.other_tools import layers_of
from torchdec.optim.core.base import Decentralized, method_class
from torchdec.optim.core.choices import Arguments, Curvature
from torchdec.optim.core.log import log
from torchdec.optim.core.merging import common_names, merged
from torchdec.optim.core.plain import PlainSGD
from torchdec.optim.core.supports import refusal
from torchdec.optim.methods.newton import Newton, expansion_size, solve, unpacked  # stored configs name Newton here
from torchdec.optim.tuning.auto import auto
from torchdec.optim.tuning.estimate import estimate_curvature, largest_eigenvalues, mean_of, rounded_up, smoothness
