"""Labelled derivatives, the most influential units, and the cost of errors in known figures."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxsae._errors import InputError, choose, listing, show
from jaxsae._estimators.inventory_run import InventoryJob
from jaxsae._inputs.arguments import instance, number, whole_number
from jaxsae._inputs.columns import Table, names_of
from jaxsae._inputs.formula import Formula
from jaxsae._inputs.labels import match
from jaxsae._inputs.slopes import Variable
from jaxsae._results.result import Result
from jaxsae._runtime import configured
from jaxsae._sensitivity.jacobian import Jacobian, find_variable
from jaxsae._sensitivity.variables import WEIGHTS, in_population
from jaxsae._tasks.design import SurveyTask

Of = Literal["estimate", "se"]
Source = Literal["sample", "population"] | None

_MOST_CELLS = 100_000_000


@configured()
def sensitivity(
    result: Result,
    column: str,
    *,
    of: Of = "estimate",
    table: Source = None,
    domains: Any = None,
    elasticity: bool = False,
) -> pd.DataFrame:
    """The derivative of every domain's estimate with respect to every value of a column.

    Returns one row for each row of the column's table, and one column a domain. Derivatives pass
    through the whole estimator, model fits included. They are NaN for a domain with no estimate.

    Args:
        result: The result of any estimator.
        column: The target, a covariate, the weights ("weights" will do), a population figure,
            "current_totals", or Fay–Herriot's sampling variances ("sampling_variance" will do).
        of: Differentiate the "estimate", or its standard error, "se".
        table: Where the column is, if both the "sample" and the "population" have one of its name.
            By default the sample, if the estimator uses it there.
        domains: The domains to differentiate; by default all.
        elasticity: Give the relative change in the estimate for a relative change in the value.
    """
    variable = find_variable(result, column, table)
    jacobian = Jacobian(result, variable, of, domains)
    shape = (len(jacobian.domains), len(variable.index))
    if shape[0] * shape[1] > _MOST_CELLS:
        raise InputError(
            f"{shape[1]:,} rows by {shape[0]:,} domains is more than {_MOST_CELLS:,} derivatives. "
            "Choose some with domains=, or use jaxsae.influential."
        )
    matrix = np.empty(shape)
    for span, block in jacobian.blocks():
        matrix[span] = (
            _elasticities(block, variable, jacobian.values[span]) if elasticity else block
        )
    return pd.DataFrame(matrix.T, variable.index, jacobian.domains, copy=False)


def _elasticities(block: np.ndarray, variable: Variable, values: np.ndarray) -> np.ndarray:
    return block * np.nan_to_num(variable.values) / np.where(values == 0, np.nan, values)[:, None]


@configured()
def influential(
    result: Result,
    column: str | None = None,
    *,
    domains: Any = None,
    top: int = 5,
    by: Literal["unit", "psu"] = "unit",
    rank_by: Literal["effect", "derivative", "elasticity"] = "effect",
    of: Of = "estimate",
    table: Source = None,
) -> pd.DataFrame:
    """The units, or PSUs, that move each domain most. No units × domains array is formed.

    Returns one row for each domain and rank, with the `unit` or `psu`, its `derivative`, its
    `elasticity`, and its `effect`: to first order, what the estimate would lose if the unit's
    weight were zero, its target were the model's fitted value, or another column were its mean.

    Args:
        result: The result of any estimator.
        column: As in `sensitivity`, like `domains`, `of` and `table`. By default the weights of a
            design-based estimator, and otherwise the target.
        top: How many to list for each domain.
        by: List each "unit", or each "psu" or cluster with the sums over its units.
        rank_by: The figure whose size sets the order.
    """
    instance("result", result, Result, "Give the result of an estimator.")
    choose("by", by, ("unit", "psu"))
    choose("rank_by", rank_by, ("effect", "derivative", "elasticity"))
    whole_number("top", top, 1)
    response = result.formula.split("~")[0].strip().strip("`")
    task = getattr(result._job.task, "child", result._job.task)
    column = column or (WEIGHTS if isinstance(task, SurveyTask) else response)
    variable = find_variable(result, column, table)
    jacobian, departure = (
        Jacobian(result, variable, of, domains),
        _departures(result, column, variable),
    )
    codes, labels = (None, variable.index) if by == "unit" else _psus(result, variable)
    parts = []
    for span, block in jacobian.blocks():
        elasticities = _elasticities(block, variable, jacobian.values[span])
        for derivative, elasticity in zip(block, elasticities, strict=True):
            figures = {
                "derivative": derivative,
                "elasticity": elasticity,
                "effect": derivative * departure,
            }
            if codes is not None:
                figures = {name: np.bincount(codes, values) for name, values in figures.items()}
            size = -np.abs(figures[rank_by])
            best = np.argpartition(size, min(top, len(size)) - 1)[:top]
            best = best[np.lexsort((best, size[best]))][: 0 if np.isnan(size).all() else None]
            columns = {by: labels[best].to_flat_index(), **{k: v[best] for k, v in figures.items()}}
            parts.append(pd.DataFrame(columns, pd.RangeIndex(1, len(best) + 1, name="rank")))
    return pd.concat(parts, keys=jacobian.domains, names=[jacobian.domains.name or "domain"])


def _departures(result: Result, column: str, variable: Variable) -> np.ndarray:
    """How far each value lies from what the effect is measured against."""
    survey, values = result._job.survey, variable.values
    if survey is not None and values is survey._weights:
        return values
    if column == result.formula.split("~")[0].strip().strip("`") and variable.index.is_unique:
        with contextlib.suppress(InputError):
            rows = result.residuals()
            own = pd.Series(values, variable.index).reindex(rows.index)
            if np.allclose(rows["observed"], own):  # Not so if the model is on another scale.
                return rows["residual"].reindex(variable.index, fill_value=0).to_numpy()
    return np.nan_to_num(values - np.nanmean(values))


def _psus(result: Result, variable: Variable) -> tuple[np.ndarray | None, pd.Index]:
    job = getattr(result._job, "child", result._job)
    owner = job.setup.inventory if isinstance(job, InventoryJob) else job.survey
    if (
        owner is None
        or variable.table is None
        or not variable.index.equals(owner._table.frame.index)
    ):
        raise InputError("by='psu' is for a column of a sample or an inventory.")
    if owner._arguments["cluster"] is None:
        return None, variable.index
    return owner._table.labels(
        [*names_of(owner._arguments.get("strata")), owner._arguments["cluster"]]
    )


@configured()
def auxiliary_variance(
    result: Result,
    *,
    se: Mapping[str, Any] | None = None,
    relative_error: float | Mapping[str, float] | None = None,
    correlation: float = 0.0,
) -> pd.DataFrame:
    """The variance that errors in the known population figures add to each estimate.

    The errors are taken to be independent of the sample and between columns. Returns the
    `estimate`, its own `se`, the `added_variance`, the `total_se`, the `added_share` of the total
    variance, and each column's part as `from_<column>`.

    Args:
        result: The result of any estimator.
        se: Standard errors, by population column: a number, a Series by domain, or the name of
            the population's column that holds them.
        relative_error: Standard errors as shares of the figures: by column, or one number for all
            of the formula's covariates.
        correlation: Between the errors of any two rows of a column. At 1 they are all off together.
    """
    instance("result", result, Result, "Give the result of an estimator.")
    number("correlation", correlation, 0, 1, closed="low high")
    if relative_error is not None and not isinstance(relative_error, Mapping):
        relative_error = dict.fromkeys(_known_covariates(result), relative_error)
    if not isinstance(se, Mapping | None) or not (se or relative_error):
        raise InputError("Give se= or relative_error= for a population column, as in {'x': 0.5}.")
    se, relative_error = se or {}, relative_error or {}
    if both := se.keys() & relative_error.keys():
        raise InputError(f"{listing(both)} has both a standard error and a relative error.")
    parts = {}
    for column in (*se, *relative_error):
        variable = find_variable(result, column, "population")
        if column in se:
            errors = _standard_errors(column, se[column], variable)
        else:
            number("relative_error", relative_error[column], closed="low")
            errors = relative_error[column] * np.abs(np.nan_to_num(variable.values))
        added = np.empty(len(result._table))
        for span, block in Jacobian(result, variable, "estimate", None).blocks():
            added[span] = (1 - correlation) * block**2 @ errors**2 + correlation * (
                block @ errors
            ) ** 2
        parts[f"from_{column}"] = added
    frame = result._table[["estimate", "se"]].assign(added_variance=sum(parts.values()))
    frame["total_se"] = np.sqrt(frame["se"] ** 2 + frame["added_variance"])
    frame["added_share"] = frame["added_variance"] / frame["total_se"] ** 2
    return frame.assign(**parts, status=result._table["status"])


def _known_covariates(result: Result) -> list[str]:
    """The columns of the population that the formula's right side uses."""
    job = result._job
    table = Table(pd.DataFrame(), "") if job.population is None else job.population._table
    terms, names = Formula.parse(result.formula, table).terms, []
    for name in dict.fromkeys(
        n for term in terms for factor in term for n in factor.variables(table)
    ):
        with contextlib.suppress(InputError):  # A categorical column has no such error.
            names += [name] if in_population(job, name) is not None else []
    if not names:
        raise InputError("The result uses no known covariate. Name a column, as in {'N': 0.02}.")
    return names


def _standard_errors(column: str, given: Any, variable: Variable) -> np.ndarray:
    if isinstance(given, str) and variable.table is not None:
        return variable.table.non_negative(given)
    if not isinstance(given, Mapping | pd.Series):
        number(f"The standard error of {show(column)}", given, closed="low")
        return np.full(len(variable.index), float(given))
    series = pd.Series(given)
    if (
        series.index.has_duplicates
        or series.dtype.kind not in "fiu"
        or not series.between(0, 1e300).all()
    ):
        raise InputError(
            f"The standard errors of {show(column)} must be one number of 0 or more a row."
        )
    positions = match(variable.index, series.index, "domain", ("population", "standard errors"))
    if (positions < 0).any():
        raise InputError(
            f"{show(column)} has no standard error for {listing(variable.index[positions < 0])}."
        )
    return series.to_numpy(float)[positions]
