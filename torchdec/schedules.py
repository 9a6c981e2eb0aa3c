"""Learning-rate schedules: each gives the rate's factor at `step` of `steps`, counted from 0."""

import math

from torchdec._utils.errors import integer, number

__all__ = ["constant", "cosine", "linear"]


def constant(step: int, steps: int, *, warmup: int = 0) -> float:
    """1, after rising from 0 over `warmup` steps."""
    return min(1.0, step / warmup) if integer("warmup", warmup, least=0) else 1.0


def linear(step: int, steps: int, *, hold: float = 0.5, warmup: int = 0) -> float:
    """Constant for the share `hold` of the steps, then falling linearly to 0."""
    falling = max(1.0, steps * (1 - number("hold", hold, least=0, most=1)))
    return constant(step, steps, warmup=warmup) * min(1.0, (steps - step) / falling)


def cosine(step: int, steps: int, *, warmup: int = 0) -> float:
    """Half a cosine from 1 to 0."""
    return constant(step, steps, warmup=warmup) * (1 + math.cos(math.pi * step / max(steps, 1))) / 2
