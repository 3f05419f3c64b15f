"""The ratios, coefficients and variance components behind a result."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. What does not apply to an estimator is None.

    Attributes:
        method: How it was fitted.
        sigma2_u: The variance of the domain effects.
        sigma2_e: The variance of the unit errors.
        log_likelihood: Restricted under REML.
        converged: Whether the solver met its tolerance; true where there is a closed form.
        iterations: The solver's steps.
    """

    __module__ = "jaxsae"

    _terms: pd.Index = field(default_factory=lambda: pd.Index([]))
    _values: np.ndarray = field(default_factory=lambda: np.zeros(0))
    _blocks: np.ndarray = field(default_factory=lambda: np.zeros((1, 0, 0)))
    method: str | None = None
    sigma2_u: float | None = None
    sigma2_e: float | None = None
    log_likelihood: float | None = None
    converged: bool = True
    iterations: int = 0

    @property
    def coefficients(self) -> pd.Series:
        """Ratios, or coefficients in the formula's order; by broad area if there are any."""
        return pd.Series(self._values.ravel(), self._terms.copy(), name="coefficient", copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients. Between broad areas it is not estimated: NaN."""
        matrix, width = np.full((len(self._terms),) * 2, np.nan), self._blocks.shape[1]
        for number, block in enumerate(self._blocks):
            span = slice(number * width, (number + 1) * width)
            matrix[span, span] = block
        return pd.DataFrame(matrix, self._terms.copy(), self._terms.copy())

    def __repr__(self) -> str:
        lines = [] if self.method is None else [f"Fit by {self.method}"]
        for name in ("sigma2_u", "sigma2_e", "log_likelihood"):
            if getattr(self, name) is not None:
                lines.append(f"  {name} {getattr(self, name):.6g}")
        if self.iterations:
            verdict = "converged" if self.converged else "NOT converged"
            lines.append(f"  {verdict} after {self.iterations} iterations")
        if len(self._terms):
            se = np.sqrt(np.diagonal(self._blocks, axis1=1, axis2=2)).ravel()
            lines.append(self.coefficients.to_frame().assign(se=se).to_string(max_rows=40))
        return "\n".join(lines) or "No fit"
