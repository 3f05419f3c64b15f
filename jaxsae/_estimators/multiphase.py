"""The inventory estimators of the pandas API."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from jaxsae._errors import InputError, choose, counted
from jaxsae._estimators.design_run import BIAS_NOTE, failure_caution
from jaxsae._estimators.entry import entry
from jaxsae._estimators.inventory_inputs import Setup, set_up
from jaxsae._estimators.inventory_run import InventoryJob
from jaxsae._estimators.options import check_resampling
from jaxsae._inputs.collinearity import collinear
from jaxsae._inputs.formula import term_name
from jaxsae._inputs.inventory import FIELD, Inventory
from jaxsae._inputs.population import Population
from jaxsae._results.fit import Fit
from jaxsae._results.result import Analysis, Result
from jaxsae._results.table import build_table
from jaxsae._runtime import pad
from jaxsae.core import AreaEstimates, Status
from jaxsae.core._data import Target
from jaxsae.core._inventory.multiphase import choose_method
from jaxsae.core._inventory.point import Kind, Method

_TERMS = {"synthetic": "synth", "small": "small", "extended": "extsynth"}


@entry()
def multiphase(
    formula: str,
    inventory: Inventory,
    population: Population | None = None,
    *,
    estimator: Kind = "extended",
    reduced: str | None = None,
    target: Target = "mean",
    variance: Literal["g-weight", "external", "bootstrap"] = "g-weight",
    small_sample: bool = False,
    level: float = 0.95,
    bonferroni: bool = False,
    replicates: int = 1000,
    seed: int = 0,
) -> Result:
    """Estimate every area of a one-, two- or three-phase inventory, by Mandallaz's estimators.

    Args:
        formula: The response and its covariates, as in "y ~ x1 + x2". With several responses,
            "y1 + y2 ~ x", the result is indexed by response and area.
        population: The areas' true covariate means, of all covariates (exhaustive) or of some
            (partially exhaustive), and their sizes. Other means are estimated from the plots.
        estimator: "extended" adds each area's indicator to the model. "small" adds its mean
            residual to the "synthetic" estimate. "direct" uses its field plots alone.
        reduced: For three phases, the model of phase 0, as in "y ~ x1".
        target: Estimate each area's "mean", or its "total", which is the mean times its size.
        variance: The variance behind `se` and the intervals: "g-weight", "external", or a
            "bootstrap" of clusters within their last phase.
        small_sample: Correct the extended estimator's g-weight variance, which as published is
            too small in areas with few field plots.
        level: The confidence level of the intervals.
        bonferroni: Make the intervals hold at that level for all rows together.
        replicates: The number of bootstrap replicates.
        seed: The seed of the bootstrap.
    """
    choose("estimator", estimator, get_args(Kind))
    choose("target", target, get_args(Target))
    choose("variance", variance, ("g-weight", "external", "bootstrap"))
    choose("small_sample", small_sample, (False, True))
    choose("bonferroni", bonferroni, (False, True))
    check_resampling(level, replicates, seed)
    setup = set_up(formula, inventory, population, estimator, reduced)
    whole = inventory._areas is None
    method = choose_method(estimator, small_sample, None if whole else setup.n_areas)
    if small_sample and (method.estimator, variance) != ("extended", "g-weight"):
        raise InputError("small_sample corrects the g-weight variance of the extended estimator.")
    if variance == "external" and not _has_external(method):
        raise InputError("The synthetic estimator of an area has no external variance.")
    if target == "total" and setup.size is None:
        raise InputError("Totals need each area's size: give a population with size=.")
    job = InventoryJob(setup, method, (replicates, seed) if variance == "bootstrap" else None)
    outs = [job.estimate(response) for response in setup.formula.responses]
    _refuse_no_fit(job, outs[0])
    scale = (
        setup.size if target == "total" and setup.size is not None else np.ones(len(setup.areas))
    )
    rows = [
        _columns(job, r, out, variance, scale)
        for r, out in zip(setup.formula.responses, outs, strict=True)
    ]
    intervals = sum(int(np.sum(~np.isnan(row["variance"]) & (row["df"] > 0))) for row in rows)
    each = 1 - (1 - level) / max(intervals, 1) if bonferroni else level
    analysis = InventoryAnalysis(job, rows, target, level)
    table = analysis.stack([_table(setup.areas, row, each) for row in rows])
    error = {
        "g-weight": "g-weight variance" + small_sample * " with small-sample correction",
        "external": "external variance",
        "bootstrap": f"bootstrap, {replicates:,} replicates, seed {seed}",
    }[variance] + bonferroni * ", Bonferroni"
    counts = inventory._counts
    sizes = {f"plots in phase {k}": int(counts[k:].sum()) for k in sorted([*setup.phases, FIELD])}
    notes = (*setup.notes, *failure_caution(table, replicates), *_notes(method, table, variance))
    name, fit = _name(setup, method), _fit(setup, method, outs)
    sizes |= {"areas": len(setup.areas)}
    return Result(name, formula, target, error, level, fit, notes, table, sizes, analysis)


def _has_external(method: Method) -> bool:
    return method.whole or method.estimator != "synthetic"


def _name(setup: Setup, method: Method) -> str:
    sampling = "plots" if setup.inventory._cluster is None else "clusters"
    if method.estimator == "direct":
        return f"direct (one phase, {sampling})"
    three = setup.reduced is not None and setup.known is None
    exhaustive = setup.reduced is None and setup.known is not None
    means = (
        "estimated"
        if setup.known is None
        else "exhaustive"
        if exhaustive
        else "partially exhaustive"
    )
    design = f"{'three' if three else 'two'} phases, {means} means, {sampling}"
    if method.whole:
        return f"regression ({design})"
    term = _TERMS[method.estimator]
    if setup.known is None:
        term = term.replace("s", "ps", 1)
    return f"{method.estimator} ({term}: {design})"


def _refuse_no_fit(job: InventoryJob, out: AreaEstimates) -> None:
    setup = job.setup
    if job.method.estimator == "direct":
        return
    if (out.status & int(Status.NOT_IDENTIFIED)).any():
        raise InputError(
            f"The model has {counted(len(setup.full.names), 'coefficient')}, and needs more field "
            "plots, or clusters, than that. Use fewer covariates."
        )
    if np.isnan(out.coefficients).any():
        x, cluster = pd.DataFrame(np.column_stack(setup.full.columns)), setup.inventory._cluster
        if cluster is not None:
            x = x.groupby(cluster[setup.inventory._phase == FIELD]).mean()
        where = "the field plots" if cluster is None else "the means of the field clusters"
        raise collinear(x.to_numpy(), setup.full.names, where)


def _columns(
    job: InventoryJob, response: Any, out: Any, variance: str, scale: np.ndarray
) -> dict[str, np.ndarray]:
    """One response's columns, for means or for totals."""
    setup, method, count = job.setup, job.method, len(scale)
    variances, columns = {"variance": out.variance}, {}
    if variance != "g-weight":
        variances["g_variance"] = out.variance
    if variance == "external":
        variances["variance"] = out.external_variance
    if variance == "bootstrap":
        out, columns["failed_replicates"] = job.bootstrapped(response, out)
        variances["variance"] = out.variance
    if method.estimator != "direct":
        if _has_external(method):
            variances["external_variance"] = out.external_variance
        variances["direct_variance"] = direct = out.direct_variance
        columns["variance_reduction"] = 1 - variances["variance"] / np.where(
            direct > 0, direct, np.nan
        )
        columns["r_squared"] = out.r_squared
    if setup.reduced is not None:
        columns["reduced_r_squared"] = out.reduced_r_squared
    columns["n2"] = out.n2.astype(np.int64)
    if method.estimator != "direct" and (setup.known is None or setup.reduced is not None):
        columns["n1"] = out.n1.astype(np.int64)
    if setup.known is None and setup.reduced is not None:
        columns["n0"] = out.n0.astype(np.int64)
    status = out.status | np.where(variances["variance"] == 0, int(Status.ZERO_VARIANCE), 0)
    return (
        {"estimate": out.estimate[:count] * scale, "status": status[:count], "df": out.df[:count]}
        | {name: values[:count] * scale**2 for name, values in variances.items()}
        | {name: values[:count] for name, values in columns.items()}
    )


def _table(index: pd.Index, columns: dict[str, np.ndarray], level: float) -> pd.DataFrame:
    rest = dict(columns)
    estimate, variance, status, df = (rest.pop(k) for k in ("estimate", "variance", "status", "df"))
    return build_table(
        index, estimate, ("variance", variance), rest["n2"], status, level, df, **rest
    )


def _notes(method: Method, table: pd.DataFrame, variance: str) -> list[str]:
    notes = []
    if method.estimator == "synthetic" and not method.whole:
        notes.append(BIAS_NOTE)
    elif table["status"].str.contains("synthetic").any():
        notes.append(f"Areas with no field plot have synthetic estimates. {BIAS_NOTE}")
    few = int(table["n"].between(2, 9).sum())
    if few and (method.estimator, variance, method.small_sample) == ("extended", "g-weight", False):
        notes.append(
            f"The published variance is too small with few field plots or clusters, and "
            f"{counted(few, 'row')} here rest on fewer than ten. small_sample=True corrects it."
        )
    return notes


def _fit(setup: Setup, method: Method, outs: list[AreaEstimates]) -> Fit:
    if method.estimator == "direct":
        return Fit()
    terms = pd.Index(setup.full.names, name="term")
    if len(outs) > 1:
        responses = [term_name(term) for term in setup.formula.responses]
        terms = pd.MultiIndex.from_product([responses, terms], names=["response", "term"])
    coefficients = np.array([out.coefficients for out in outs])
    covariances = np.array([out.coefficient_covariance for out in outs])
    return Fit(terms, coefficients, covariances, "least squares, with a sandwich covariance")


@dataclass(frozen=True)
class InventoryAnalysis(Analysis):
    """Errors across areas: the replicates' correlations, with each area's reported variance."""

    job: InventoryJob
    columns: list[dict[str, np.ndarray]]
    target: str
    level: float

    def stack(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """One table a response, as one."""
        names = [term_name(term) for term in self.job.setup.formula.responses]
        return tables[0] if len(tables) == 1 else pd.concat(tables, keys=names, names=["response"])

    def covariance(self) -> np.ndarray:
        count, responses = len(self.job.setup.areas), self.job.setup.formula.responses
        matrix = np.full((count * len(responses),) * 2, np.nan)
        for number, response in enumerate(responses):
            raw = np.asarray(self.job.replicate(response, "joint").covariance)[0, :count, :count]
            stretch = _stretch(self.columns[number]["variance"], np.diag(raw))
            span = slice(number * count, (number + 1) * count)
            matrix[span, span] = raw * np.outer(stretch, stretch)
        return matrix

    def aggregate(self, groups: np.ndarray, labels: pd.Index) -> pd.DataFrame:
        setup, size = self.job.setup, self.job.setup.size
        if size is None:
            raise InputError("Adding up areas needs their sizes. Give a population with size=.")
        codes = np.where(groups < 0, setup.n_areas, groups)

        def by_group(values: np.ndarray) -> np.ndarray:
            return np.bincount(codes, values, setup.n_areas + 1)

        weights = np.ones(len(size)) if self.target == "total" else size / by_group(size)[codes]
        tables = []
        for response, own in zip(setup.formula.responses, self.columns, strict=True):
            raw = np.asarray(self.job.replicate(response, "domains").covariance)[: len(size), 0, 0]
            combination = pad(codes, setup.n_areas), pad(weights * _stretch(own["variance"], raw))
            variance = np.asarray(self.job.replicate(response, "groups", combination).covariance)
            lacking, n = by_group(np.isnan(own["variance"]))[:-1] > 0, by_group(own["n2"])[:-1]
            status = np.where(lacking, int(Status.PART_MISSING), 0)
            status |= np.where(n == 0, int(Status.NO_SAMPLE), 0)
            df = np.minimum(
                by_group(own["df"]), np.maximum(by_group(own["n2"]) - 1, own["df"].max())
            )
            error = ("variance", np.where(lacking, np.nan, variance[:, 0, 0]))
            estimate = by_group(weights * own["estimate"])
            tables.append(build_table(labels, estimate, error, n, status, self.level, df))
        return self.stack(tables)


def _stretch(reported: np.ndarray, replicated: np.ndarray) -> np.ndarray:
    """The factors on replicates' deviations that give the reported variances."""
    return np.sqrt(np.nan_to_num(reported / np.where(replicated > 0, replicated, np.inf)))
