"""From a design-based estimator's arrays to its result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxsae._errors import counted, listing, show, warn
from jaxsae._estimators.design_inputs import Inputs, Recipe, cross, parameter_labels
from jaxsae._estimators.engine import Plan, plan_variance, run_replicates
from jaxsae._estimators.options import DesignOptions
from jaxsae._inputs.collinearity import collinear
from jaxsae._results.fit import Fit
from jaxsae._results.result import Analysis, Result
from jaxsae._results.table import build_table
from jaxsae._runtime import pad, to_host
from jaxsae.core import Estimates, Status
from jaxsae.core._design.estimator import Estimator
from jaxsae.core._variance import estimates, groups, replication
from jaxsae.core._variance.estimates import DomainStatistic, Problem
from jaxsae.core._variance.layout import lay_out
from jaxsae.core._variance.replication import Replication, Tally

BIAS_NOTE = (
    "The variance of a synthetic estimator leaves out its bias, so these standard errors and "
    "intervals can be far too small."
)

_linearized = jax.jit(estimates.linearized, static_argnums=(0, 2))
_begin = jax.jit(estimates.begin, static_argnums=0)
_replicated = jax.jit(estimates.replicated, static_argnums=0)
_conclude = jax.jit(replication.conclude)
_grouped = jax.jit(groups.grouped, static_argnums=0)


@dataclass(frozen=True)
class DesignJob:
    """A kernel with its inputs and its variance method."""

    kernel: Estimator
    inputs: Inputs
    plan: Plan
    options: DesignOptions

    def pose(self, *, replicated: bool) -> Problem:
        sample, known = self.inputs.sample, self.inputs.known
        return estimates.pose(self.kernel, sample, known, self.plan.design, replicated=replicated)

    def replicate(
        self, view: Any, problem: Problem, codes: Any = None
    ) -> tuple[DomainStatistic, Replication, tuple[Tally, ...]]:
        statistic, plan = DomainStatistic(self.kernel, self.options.target, view), self.plan
        state, zeros = _begin(statistic, plan.scheme, problem, codes)
        return (
            statistic,
            state,
            run_replicates(statistic, plan.scheme, plan.replicates, state, zeros),
        )

    def estimate(self) -> Estimates:
        """Every domain's estimate and variance."""
        if self.plan.method == "linearization":
            problem = self.pose(replicated=False)
            return to_host(_linearized(self.kernel, problem, self.options.target))
        problem = jax.device_put(self.pose(replicated=True))
        statistic, state, tallies = self.replicate("domains", problem)
        return to_host(_replicated(statistic, self.plan.scheme, problem, state, tallies))

    def table(self, out: Estimates, index: pd.Index, **columns: np.ndarray) -> pd.DataFrame:
        """The result table of domains, or of groups of them."""
        estimate, variance, df = out.estimate, np.asarray(out.variance), np.asarray(out.df)
        if not self.kernel.borrows:  # A sum over no units is zero, but says nothing.
            estimate = np.where(out.n == 0, np.nan, estimate)  # type: ignore[assignment]
        if self.plan.method == "supplied":
            # Supplied weights hide the PSUs, and a domain inside one shows as a variance of zero.
            variance = np.where(variance == 0, np.nan, variance)
            df = np.minimum(df, self.plan.replicates - 1)
        if self.plan.method != "linearization":
            columns["failed_replicates"] = np.asarray(out.failed, np.int64)
        error, level = ("variance", variance), self.options.level
        return build_table(index, estimate, error, out.n, out.status, level, df, **columns)


@dataclass(frozen=True)
class DesignAnalysis(Analysis):
    """A design-based job and its estimates."""

    job: DesignJob
    out: Estimates

    def covariance(self) -> np.ndarray:
        _, _, (tally,) = self.job.replicate("joint", self.job.pose(replicated=True))
        return np.asarray(_conclude(self.job.plan.scheme, tally).covariance[0])

    def aggregate(self, groups: np.ndarray, labels: pd.Index) -> pd.DataFrame:
        job, length = self.job, self.job.inputs.known.n_domains
        codes = pad(np.where(groups < 0, length, groups), length, length)
        problem = job.pose(replicated=True)
        statistic, state, (tally,) = job.replicate("groups", problem, codes)
        layout = lay_out(codes[problem.sample.domain], length + 1, problem.design)
        out = _grouped(statistic, job.plan.scheme, problem.sample, layout, self.out, state, tally)
        return job.table(to_host(out), labels)


def run(recipe: Recipe, formula: str, inputs: Inputs, options: DesignOptions) -> Result:
    """Estimate every domain, and report what is special."""
    aligned, kernel = inputs.aligned, recipe.kernel
    job = DesignJob(kernel, inputs, plan_variance(aligned.survey, options), options)
    out = job.estimate()
    _refuse_singular(inputs, out)
    table = job.table(out, aligned.population._domains)
    notes = [*aligned.notes, *_cautions(recipe, job, table)]
    if not kernel.local:
        notes.append(BIAS_NOTE)
    elif kernel.borrows and (table["n"] == 0).any():
        notes.append(f"Domains with no sample have synthetic estimates. {BIAS_NOTE}")
    return Result(
        recipe.name,
        formula,
        options.target,
        job.plan.description,
        options.level,
        _fit(recipe, inputs, out),
        tuple(notes),
        table,
        aligned.survey._sizes | {"domains": len(table)},
        DesignAnalysis(job, out),
    )


def _refuse_singular(inputs: Inputs, out: Estimates) -> None:
    aligned, known = inputs.aligned, inputs.known
    singular = np.flatnonzero(out.status[: len(aligned.domains)] & int(Status.SINGULAR))
    if len(singular) and inputs.encoder is not None:
        rows, where = np.asarray(inputs.sample.weights) != 0, "the sample"
        if known.broad_area is not None and aligned.population._broad_areas is not None:
            area = known.broad_area[singular[0]]
            rows &= known.broad_area[inputs.sample.domain] == area
            where += f" of broad area {show(aligned.population._broad_areas[area])}"
        raise collinear(np.asarray(inputs.sample.x)[rows], inputs.encoder.names, where)


def failure_caution(table: pd.DataFrame, replicates: int) -> list[str]:
    """Warn of any failed replicates, and return the warning as a note."""
    if "failed_replicates" not in table or not (failed := table["failed_replicates"]).any():
        return []
    caution = (
        f"Up to {counted(failed.max(), 'replicate')} of {replicates:,} failed for domain "
        f"{listing(table.index[failed > 0])}, as happens when a replicate leaves out all of a "
        "small domain or post-stratum. Their variances rest on the other replicates."
    )
    warn(caution)
    return [caution]


def _cautions(recipe: Recipe, job: DesignJob, table: pd.DataFrame) -> list[str]:
    """Warn of what the user may not expect, and return the warnings as notes."""
    population, survey = job.inputs.aligned.population, job.inputs.aligned.survey
    cautions = failure_caution(table, job.plan.replicates)
    if recipe.absolute and population._row_size is not None:
        weight, size = float(job.inputs.sample.weights.sum()), population._row_size.sum()
        if not np.isclose(weight, size) and not (survey._weighted and 0.25 < weight / size < 4):
            cautions.append(
                f"The weights add up to {weight:,.6g} and the population to {size:,.6g}. "
                f"{recipe.name} needs weights that expand the sample to the population: check "
                "weights= in Survey."
            )
            warn(cautions[-1])
    return cautions


def _fit(recipe: Recipe, inputs: Inputs, out: Estimates) -> Fit:
    if not recipe.kernel.pooled:
        return Fit()
    levels = parameter_labels(inputs)
    if recipe.covariates == "any" and inputs.encoder is not None:
        method, levels = (
            "weighted least squares",
            [*levels, pd.Index(inputs.encoder.names, name="term")],
        )
    else:
        method, levels = "ratios of weighted sums", levels or [pd.Index(["ratio"], name="term")]
    values = np.asarray(out.coefficients)
    known = np.isfinite(values)
    blocks = np.where(known[:, :, None] & known[:, None, :], out.coefficient_covariance, np.nan)
    return Fit(cross(levels), values, blocks, method)
