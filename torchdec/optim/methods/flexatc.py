"""FlexATC around any optimizer."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim import SGD, Optimizer

from torchdec._utils.errors import InputError, number, one_of
from torchdec.network import Network
from torchdec.network.internal import Polynomial, shrinkage
from torchdec.optim.core.choices import Arguments, Curvature
from torchdec.optim.core.formats import State
from torchdec.optim.core.mixer import Mixing
from torchdec.optim.core.supports import Supports
from torchdec.optim.core.wrapper import Wrapper
from torchdec.optim.parts.combination import Combination
from torchdec.optim.parts.rates import divisors
from torchdec.optim.parts.skips import Skips
from torchdec.optim.tuning.search import LEAST_CORRECTION, ROUND_COST, polynomials
from torchdec.topology import Topology


class FlexATC(Wrapper):
    """Adapt, correct, then combine, at a share p of the steps.

        z = x − η g + y
        x ← prox(A z),   y ← y − p B z        at a step that communicates
        x ← prox(z)                           at the others

    `variant="ed"` has A = I − c (I − P) and B = c (I − P): NIDS, MG-ED with more rounds, ProxSkip
    with p < 1, LED with c = 1 and `periodic`. `variant="gt"` has A = P² and B = (I − P)²: ATC-GT,
    MG-SONATA and local-GT. P is shifted towards I as far as I − A² − B ⪰ 0 needs. y is kept divided
    by the learning rate, so schedules work, as long as all agents follow the same one.

    Args:
        optimizer: The optimizer whose step is x − η g. The method is exact around SGD, and not around Adam.
        network: The agents and their graph, which must be fixed and undirected.
        variant: "ed" or "gt".
        c: The weight of the neighbours in "ed", in (0, 1].
        A, B: Your own, in place of a variant: the coefficients of I, P, P², ..., such as [0.5, 0.5]
            and [0.5, -0.5] for NIDS. Each power takes one mix. They must meet Assumption 3.
        p: The share of steps that communicate. The others send nothing.
        periodic: Communicate every ⌊1/p⌋ steps instead of at random.
        rounds: Exchanges in P.
        acceleration: None, "fastmix" or "chebyshev".
        message_dtype: `torch.bfloat16` or `torch.float16` to halve the bytes.
        bits: 8, 4 or 2, to send quantized changes with so many bits a number.
        broadcast: Start from agent 0's parameters.
        model: Your module. Its buffers and frozen weights are then shared along with the parameters.
        seed: Seeds the random choice of which steps communicate. Use the same value on every agent.
        force: Run in a setting that the method does not support.

    Example:
        >>> model = torch.nn.Linear(4, 1)
        >>> optimizer = FlexATC(torch.optim.SGD(model.parameters(), lr=0.1), Network("ring"), p=0.2)
        >>> model(torch.ones(4)).sum().backward()
        >>> optimizer.step()

    Guo, Shi, Xu and Cao, "Local Adapt-Then-Combine Algorithms for Distributed Nonsmooth
    Optimization", Algorithm 1: https://arxiv.org/abs/2602.16148
    """

    supports = Supports(prox=True, stochastic=True, survives=True)
    _mixes_second_iterate = False  # the correction would have to be split between the two

    def __init__(
        self,
        optimizer: Optimizer,
        network: Network,
        *,
        variant: str = "ed",
        c: float = 0.5,
        A: Sequence[float] | None = None,
        B: Sequence[float] | None = None,
        p: float = 1.0,
        periodic: bool = False,
        rounds: int = 1,
        acceleration: str | None = None,
        message_dtype: torch.dtype | None = None,
        bits: int | None = None,
        broadcast: bool = True,
        model: torch.nn.Module | None = None,
        seed: int = 0,
        force: bool = False,
    ) -> None:
        self._variant = one_of("variant", variant, ("ed", "gt"))
        c = number("c", c, above=0, most=1)
        self.vectors = {"correction": "zeros", "once": "scratch"}
        self._own = own = Combination.of(A, B)
        if own is not None and (variant, c) != ("ed", 0.5):
            raise InputError("A and B take the place of variant and c; leave those out")
        if own is not None and bits is not None and len(own.terms) > 2:
            raise InputError(f"with bits, A and B can be of degree 2 at most, got {len(own.terms)}")
        if own is not None:
            self.vectors = {**self.vectors, "total": "scratch"}
        if variant == "gt" or (own is not None and len(own.terms) > 1):
            self.vectors = {**self.vectors, "twice": "scratch"}
            self._streams = ("model", "second")
        settings = {"variant": variant, "c": c, "A and B": own, "p": p, "periodic": periodic, "seed": seed}
        mixing = Mixing(rounds, acceleration, message_dtype, bits)
        super().__init__(optimizer, network, settings, mixing, broadcast, model, force)

    @classmethod
    def choose(cls, curvature: Curvature, topology: Topology, given: Arguments) -> Arguments:
        """Theorem 2: the error falls at the slower of η μ and p² σ, for B's least eigenvalue σ > 0."""
        lr = given.get("lr", min(1.9 / curvature.L_local, 2 / (curvature.L_local + curvature.mu)))
        variant, p = given.get("variant", "ed"), given.get("p", 1.0)
        mixes, central = (1 if variant == "ed" else 2), min(1.0, lr * curvature.planned_mu)
        own = Combination.of(given.get("A"), given.get("B"))
        best: tuple[float, Arguments] = math.inf, {}
        for mixing, steps in polynomials(topology, given if own is None else {"rounds": 1, **given}):
            values = steps.at(topology.spectrum.eigenvalues).real
            if own is None:
                gain = _gain(variant, given.get("c", 0.5), steps, topology)
                least = (gain * (1 - values.max())) ** mixes
            else:
                least = own.at(values)[1].min()
            sigma = max(float(least), 1e-300)
            share = min(1.0, math.sqrt(max(central, LEAST_CORRECTION) / sigma)) if p == "auto" else p
            work = 1 + ROUND_COST * mixes * mixing["rounds"] * share
            if (cost := work / max(min(central, share**2 * sigma), 1e-300)) < best[0]:
                best = cost, {"lr": lr, "p": share, **mixing}
            if share**2 * sigma >= 0.999 * central:
                break
        return best[1]

    def cause_of_bias(self, batches: bool) -> str | None:
        if self.network.agents > 1 and not isinstance(self._replica.optimizer, SGD):
            return "its correction is exact only around SGD, with which all agents take steps of one length"
        return super().cause_of_bias(batches)

    def _fit_to_graph(self) -> None:
        super()._fit_to_graph()
        settings = self._settings
        self._skips = Skips(settings["p"], settings["periodic"], settings["seed"])
        topology = self.network.topology
        if self._own is None:
            self._gain = _gain(self._variant, settings["c"], self._mixer.polynomial, topology)
        if self._own is None or self._force or topology.agents == 1:
            return
        fault = self._own.fault(self._mixer.polynomial.at(topology.spectrum.eigenvalues))
        if fault and topology.agents == self.network.agents:
            raise InputError(f"{fault}; to run it anyway, set force")
        if fault:  # that the survivors' graph is another must not end the run
            self._warn_once(f"among the agents that are left, {fault}")

    def _iterate(self) -> object:
        z, correction, once = self._flat.x, self.vector.correction, self.vector.once
        loss = self._local_step()
        groups = self.param_groups
        rates = divisors(groups, self.scalars.setdefault("peak_rates", []))
        if not self._skips_local_step:  # the correction offsets a gradient, and there was none
            for group, own, offset in self._by_group(groups, z, correction):
                own.add_(offset, alpha=float(group.get("lr", 1.0)))
        if self._communicates():
            if self._own is not None:
                b, scale = self._combine(z, self._own), 1.0  # B z = scale · b
            elif self._variant == "ed":
                b = once
                scale = -self._gain * self._mixer.scaled_difference(z, out=b)
                z.sub_(b, alpha=scale)
            else:
                b = self.vector.twice
                self._mixer.difference(z, out=once)
                scale = self._gain**2 * self._mixer.scaled_difference(once, out=b, stream="second")
                z.add_(once, alpha=2 * self._gain).add_(b, alpha=scale)
            for (_, offset, change), rate in zip(self._by_group(groups, correction, b), rates, strict=True):
                offset.sub_(change, alpha=self._skips.p * scale / rate)
        self._prox()
        return loss

    def _communicates(self) -> bool:
        return self._skips.communicates(self.steps)

    def _combine(self, z: Tensor, own: Combination) -> Tensor:
        """z ← A z, and return B z."""
        vector, power, factor = self.vector, z, 1.0  # (P − I)ᵏ z = factor · power
        total = vector.total.zero_()
        for k, (a, b) in enumerate(own.terms):
            out = vector.twice if k % 2 else vector.once
            factor *= self._mixer.scaled_difference(power, out=out, stream="second" if k else "model")
            power = out
            z.add_(power, alpha=a * factor)
            total.add_(power, alpha=b * factor)
        return total

    def _by_group(self, groups: list[State], first: Tensor, second: Tensor) -> list[tuple[State, Tensor, Tensor]]:
        """Each parameter group with its columns of two vectors."""
        if len(groups) == 1:
            return [(groups[0], first, second)]
        parts = [(group, self._flat.columns(group["params"])) for group in groups]
        return [(group, first[:, columns], second[:, columns]) for group, columns in parts]


def _gain(variant: str, c: float, steps: Polynomial, topology: Topology) -> float:
    """The factor on P − I: c for "ed", times the shift that keeps I − A² − B ⪰ 0."""
    if variant == "ed" and c <= 0.5 and steps.rounds == ((0.0, 1.0),):
        return c  # W ⪰ −I always holds, so a large graph's spectrum is not needed
    least = float(steps.at(topology.spectrum.eigenvalues).real.min())
    return c * shrinkage(least, 1 - 1 / c) if variant == "ed" else shrinkage(least)
