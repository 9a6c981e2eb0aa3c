"""Steps that do not communicate."""

from torchdec._utils.errors import integer, number, switch
from torchdec._utils.limits import MIN_SHARE
from torchdec._utils.random import coin


class Skips:
    """Each step communicates with probability p, or every ⌊1/p⌋-th does. All agents choose alike."""

    def __init__(self, p: float, periodic: bool, seed: int) -> None:
        self.p = number("p", p, least=MIN_SHARE, most=1)
        self._seed = integer("seed", seed, least=0)
        self._period = int(1 / self.p + 1e-9) if switch("periodic", periodic) else None
        if self._period:
            self.p = 1 / self._period

    def communicates(self, step: int) -> bool:
        if self._period:
            return (step + 1) % self._period == 0
        return self.p == 1 or coin(self._seed, "communicate", step, self.p)
