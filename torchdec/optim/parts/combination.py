"""FlexATC's matrices A and B, where a user gives them as polynomials of the mixing matrix P."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from torchdec._utils.errors import InputError, number

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Combination:
    """A = I + Σ aₖ (P − I)ᵏ and B = Σ bₖ (P − I)ᵏ. In these powers, every term vanishes once the agents agree.

    Attributes:
        terms: (aₖ, bₖ) for k = 1, 2, ...
    """

    terms: tuple[tuple[float, float], ...]

    @classmethod
    def of(cls, A: object, B: object) -> Combination | None:
        """From the coefficients of I, P, P², ... None if neither is given."""
        if A is None and B is None:
            return None
        a, b = _in_differences("A", A, total=1), _in_differences("B", B, total=0)
        if not any(b):
            raise InputError("B is 0, so nothing would correct the agents' drift")
        return cls(tuple(zip_longest(a, b, fillvalue=0.0)))

    def at(self, eigenvalues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of A and of B, for these of P."""
        powers = (eigenvalues.real[:, None] - 1) ** np.arange(1, len(self.terms) + 1)
        a, b = (powers @ np.array(self.terms)).T
        return 1 + a, b

    def fault(self, eigenvalues: np.ndarray) -> str | None:
        """How they break the paper's Assumption 3, given all eigenvalues of P but the 1."""
        a, b = self.at(eigenvalues)
        for claim, values, least in (("B ≻ 0", b, 0.0), ("I − A² − B ⪰ 0", 1 - a**2 - b, -_ROUNDING)):
            if values.min() <= least:
                where = eigenvalues.real[values.argmin()]
                return f"FlexATC needs {claim}, but at this graph's eigenvalue {where:.3g} it is {values.min():.3g}"
        return None


def _in_differences(name: str, given: object, total: int) -> list[float]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(
            f"give both A and B as the coefficients of I, W, W², ..., such as [0.5, 0.5]; {name}={given!r}"
        )
    coefficients = [number(f"a coefficient of {name}", value) for value in given]
    if abs(sum(coefficients) - total) > _ROUNDING:
        raise InputError(f"the coefficients of {name} must sum to {total}, got {sum(coefficients):g}")
    polynomial = np.polynomial.Polynomial
    return polynomial(coefficients or [0.0])(polynomial([1.0, 1.0])).trim().coef[1:].tolist()
