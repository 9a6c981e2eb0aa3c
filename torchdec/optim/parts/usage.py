"""Whether any agent still uses a parameter for which this one has no gradient, told without a message.

The tracker of a parameter that nobody uses dies away, but never to exactly 0, and Adam or weight decay would move the
parameter for ever. Resting is safe where the guess is wrong: the users still step along the tracked mean, and mixing
brings this agent along, only more slowly.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_FADED = 1e-4  # of the tracker's largest size


class Usage:
    """
    A parameter that had a gradient at every step and now has none rests at once, until it has one again. One that this
    agent uses at times, or never, rests when its tracker has faded.

    Attributes:
        resting: The parameters that take no step now.
    """

    def __init__(self) -> None:
        self._peaks: dict[Tensor, float] = {}  # for those that have lacked a gradient; infinite while they rest at once
        self.resting: set[Tensor] = set()

    def is_used(self, param: Tensor, tracker: Tensor, is_first_step: bool) -> bool:
        if param.grad is not None:
            if self._peaks.get(param) == math.inf:
                self._peaks[param] = 0.0
            self.resting.discard(param)
            return True
        size = float(tracker.abs().max()) if tracker.numel() else 0.0
        peak = self._peaks[param] = max(self._peaks.get(param, 0.0 if is_first_step else math.inf), size)
        if size > _FADED * peak:
            self.resting.discard(param)
            return True
        self.resting.add(param)
        return False

    def state(self, params: Sequence[Tensor], agents: int) -> dict[str, Tensor]:
        peaks = torch.tensor([[self._peaks.get(p, math.nan) for p in params]] * agents, dtype=torch.float64)
        return {"peaks": peaks} if self._peaks else {}

    def load(self, params: Sequence[Tensor], state: dict[str, Tensor]) -> None:
        peaks = state["peaks"][0].tolist() if "peaks" in state else []
        self._peaks = {p: peak for p, peak in zip(params, peaks, strict=False) if not math.isnan(peak)}
