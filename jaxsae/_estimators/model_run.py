"""From a mixed model's prediction to its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._results.fit import Fit
from jaxsae._results.result import Analysis, Result
from jaxsae._results.table import build_table
from jaxsae._runtime import pad, to_host
from jaxsae.core import ModelFit, Prediction, Status
from jaxsae.core._models.common import SharedError, sum_predictions

_covariance = jax.jit(SharedError.covariance)
_sum_predictions = jax.jit(sum_predictions, static_argnums=3)


@dataclass(frozen=True)
class ModelAnalysis(Analysis):
    """A model's predicted means, and the sizes (padded alike) that turn them into totals."""

    prediction: Prediction
    size: np.ndarray | None
    target: str
    level: float

    @property
    def _scale(self) -> Any:
        return self.size if self.target == "total" else np.ones(len(self.prediction.n))

    def table(self, index: pd.Index, **columns: np.ndarray) -> pd.DataFrame:
        """The result table. A domain of size zero has a total of zero, and no mean."""
        out: Any = self.prediction
        scale, status = self._scale, out.status
        if self.size is not None:
            status = status | np.where(self.size == 0, int(Status.EMPTY_DOMAIN), 0)
            scale = np.where((self.size == 0) & (self.target == "mean"), np.nan, scale)
        error = ("mse", out.mse * scale**2)
        return build_table(index, out.estimate * scale, error, out.n, status, self.level, **columns)

    def covariance(self) -> np.ndarray:
        matrix = np.asarray(_covariance(self.prediction.shared, self.prediction.mse))
        return matrix * np.outer(self._scale, self._scale)

    def aggregate(self, groups: np.ndarray, labels: pd.Index) -> pd.DataFrame:
        if self.size is None:
            raise InputError("Adding up domains needs their sizes. Give size= with the population.")
        length = len(self.size)
        codes = pad(np.where(groups < 0, length, groups), length, length)
        out = to_host(_sum_predictions(self.prediction, self.size, codes, self.target))
        estimate, mse, n, status = out
        return build_table(labels, estimate, ("mse", mse), n, status, self.level)


def model_result(
    name: str,
    formula: str,
    analysis: ModelAnalysis,
    table: pd.DataFrame,
    fit: Fit,
    notes: Sequence[str],
    sizes: dict[str, int],
    error: str = "analytic MSE",
) -> Result:
    """Assemble a result, with a warning or a note for what is special about the fit."""
    notes = list(notes)
    if not fit.converged:
        notes.append(
            f"The fit did not converge in {fit.iterations} iterations, so these figures are not "
            "final. Raise max_iter, or give another start or optimizer."
        )
        warn(notes[-1])
    if analysis.prediction.fit.status & Status.AT_BOUNDARY:
        notes.append(
            "The variance between domains is estimated as zero, so every estimate is synthetic. "
            "If the true variance is not zero, these errors are too small."
        )
    sizes = sizes | {"domains": len(table)}
    target, level = analysis.target, analysis.level
    return Result(name, formula, target, error, level, fit, tuple(notes), table, sizes, analysis)


def labelled_fit(fit: ModelFit, names: Sequence[str], method: str) -> Fit:
    """A kernel's fit with the names of its coefficients."""
    return Fit(
        pd.Index(names, name="term"),
        np.asarray(fit.coefficients),
        np.asarray(fit.covariance)[None],
        method.upper() if method in ("reml", "ml") else method,
        float(fit.sigma2_u),
        None if fit.sigma2_e is None else float(fit.sigma2_e),
        float(fit.log_likelihood),
        not fit.status & Status.NOT_CONVERGED,
        int(fit.iterations),
    )
