"""The statistics of Brown and others (2001), which compare model with direct estimates."""

from __future__ import annotations

from typing import Any


def goodness_of_fit(direct: Any, direct_variance: Any, model: Any, mse: Any) -> Any:
    """W = Σ (direct − model)² / (variance + MSE)."""
    return ((direct - model) ** 2 / (direct_variance + mse)).sum()


def bias_regression(direct: Any, model: Any) -> tuple[Any, ...]:
    """The intercept and slope of direct on model, each with its error, and F for their being 0 and 1."""
    centred, df = model - model.mean(), len(model) - 2
    slope = centred @ direct / (centred @ centred)
    variance = ((direct - direct.mean() - slope * centred) ** 2).sum() / df
    slope_se = (variance / (centred @ centred)) ** 0.5
    intercept = direct.mean() - slope * model.mean()
    statistic = ((intercept + (slope - 1) * model) ** 2).sum() / (2 * variance)
    return intercept, slope_se * (model**2).mean() ** 0.5, slope, slope_se, statistic
