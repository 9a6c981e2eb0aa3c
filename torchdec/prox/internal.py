"""What the packages above use beyond the public names. None of it is promised to users."""

from torchdec.prox._apply import apply_hooks, check_hooks, hooked
from torchdec.prox._plain import claiming, steps
from torchdec.prox._span import Span, hook_of, hooks_of, mark_stacked
