"""How fast theory says that each method is, from the problem and the graph alone.

A method should keep up with a centralised twin, gradient descent or Nesterov's method, that takes a shorter step.
The twin then has the right kind of rate by itself: linear or sublinear, plain or accelerated. Nothing here may use
what `auto` chose, or the code that chose it.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchdec import Curvature
from torchdec.topology import Topology

# The steps below are right only up to constants. 10 is midway, as a ratio, between a good step and 1/100 of it.
SLACK = 10
_BATCH = 8  # an estimator's default
_MOST_ROWS = 600  # of an agent, as no data set of the sweep has more


@dataclass(frozen=True)
class Theory:
    """What is expected of the method `name` in a run of `steps` steps."""

    name: str
    curvature: Curvature
    topology: Topology
    steps: int

    def twin(self) -> str:
        """The settings of the centralised run to keep up with."""
        lr = f"algorithm.lr={self._step() / SLACK:.3e}"
        if self.name in ("agd", "mudag", "prox_mudag", "apm_c", "acc_dngd", "apd_sc"):
            return f"algorithm=agd {lr} algorithm.mu={self.curvature.mu}"
        if self.name == "apd":  # 1 / k², whatever μ is
            return f"algorithm=agd {lr} algorithm.mu=0"
        return f"algorithm=allreduce {lr}"

    def bias(self, consensus_error: float, minimum: float) -> float:
        """The suboptimality at which a method without a correction may stall.

        At its fixed point, agents that are d apart have a mean within (1 / η + L_local / 2) d² of the minimum, which
        is 2.5 L_local d² at η = 1 / (2 L_local). Only as much of d counts as that step explains: η ζ / gap, where
        the local gradients at the optimum have ζ² ≤ 2 L_local · minimum, as no loss is negative.
        """
        local = self.curvature.L_local
        explained = minimum / (2 * local * self.topology.spectrum.gap**2)
        return 2.5 * local * min(consensus_error**2, explained)

    def _step(self) -> float:
        """The step at which the twin is as fast as the method. A rate r a step allows the step r / μ."""
        curvature, gap = self.curvature, self.topology.spectrum.gap
        mu = max(curvature.mu, curvature.L / self.steps)  # a flatter direction hardly moves within the run
        local = 1 / (curvature.L_local * _imbalance(self.topology))
        # A tracker's error falls at gap² / (η L) and the mean's at η μ. Directed graphs only have the bound gap² / L.
        tracking = local * (min(1, gap / math.sqrt(local * mu)) if self.topology.symmetric else gap**2)
        # A batch adds L_row / size to the smoothness, and a table's squared error falls at size / rows.
        sampling = min(1 / (curvature.L_local + curvature.L_row / _BATCH), _BATCH / (2 * _MOST_ROWS * mu))
        match self.name:
            case "allreduce" | "low_rank" | "agd" | "mudag" | "prox_mudag":
                return 1 / curvature.L
            case "flexatc" | "mg_ed" | "mg_sonata" | "apm_c":  # their rounds make up for the graph
                return local
            case "nids" | "led" | "proxskip" | "pg_extra" | "p2d2":  # FlexATC's Theorem 2, with σ = gap / 2
                return min(local, gap / 2 / mu)
            case "gradient_tracking" | "atc_gt" | "local_gt" | "push_diging" | "dda":
                return tracking
            case "pmgt_saga" | "pmgt_lsvrg":
                return sampling
            case "gt_saga" | "gt_svrg":  # they mix before they step, which is stable up to (1 + λmin)² / (2 L)
                return min(tracking, sampling * (1 + self.topology.spectrum.least) ** 2 / 2)
            case "apd" | "apd_sc":  # momentum carries the share c = 1/4 of a step, and √(η μ) cannot exceed the gap
                return min(tracking, gap**2 / mu) / 4
            case "acc_dngd":  # it mixes before it steps, which with momentum is stable up to about gap / (3 L)
                return min(tracking, gap * local, gap**2 / mu) / 3
            case "gossip":
                return local / 2
            case "dsm" | "subgradient_push":  # the mean of η / √k is 2 η / √steps, with η as for gossip
                return local / math.sqrt(self.steps)
            case "classic_dda":  # all gradients so far get the last step
                return local / 2 / math.sqrt(self.steps)
        raise ValueError(f"no rate is known for {self.name}")


def _imbalance(topology: Topology) -> float:
    """1 / the least push-sum weight in the long run, which is 1 for doubly stochastic weights."""
    if topology.doubly_stochastic:
        return 1.0
    weights = np.linalg.matrix_power(topology.matrix().toarray(), 1024).sum(axis=1)
    return 1 / float(weights.min())
