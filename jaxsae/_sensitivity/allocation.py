"""Planning the next sample from a result: how many PSUs in each stratum, or plots in each phase."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsae._errors import InputError, choose, listing
from jaxsae._estimators.inventory_run import InventoryJob
from jaxsae._inputs.arguments import instance, number
from jaxsae._inputs.labels import match
from jaxsae._results.job import Job
from jaxsae._results.result import Result
from jaxsae._runtime import configured
from jaxsae._tasks.design import SurveyTask
from jaxsae.core import Design
from jaxsae.core import _allocation as kernel
from jaxsae.core._allocation import Budget, Objective
from jaxsae.core._numerics.arrays import known_part


@dataclass(frozen=True, eq=False, repr=False)
class Allocation:
    """Sample sizes for a budget.

    Attributes:
        sizes: By stratum or phase: the `current` size, the `optimal` one, that `rounded` to whole
            numbers within the budget, and the `unit_cost`.
        domains: The `current_se`, and the `anticipated_se` at the optimal sizes. They are missing
            for a domain that has no variance today, which plays no part.
    """

    __module__ = "jaxsae"

    sizes: pd.DataFrame
    domains: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """The sizes."""
        return self.sizes.copy()

    def __repr__(self) -> str:
        tables = (self.sizes, self.domains)
        return "\n\n".join(t.to_string(float_format="{:.5g}".format, max_rows=30) for t in tables)


class _Terms(NamedTuple):
    """Today's variances as Σ_k terms[:, k] (1 − n_k / N_k), where each term falls as 1 / n_k."""

    labels: pd.Index
    terms: np.ndarray
    current: np.ndarray
    population: np.ndarray
    fixed: np.ndarray
    nested: bool


@configured()
def allocate(
    result: Result,
    budget: float,
    *,
    costs: float | Mapping[Any, float] | pd.Series = 1.0,
    objective: Objective = "mean",
    relative: bool = False,
    minimum: float = 2,
) -> Allocation:
    """Spread a budget over strata, or over an inventory's phases, to minimise anticipated variances.

    The variance within each stratum, or of each phase's term in the external variance, is taken to
    stay as it is in the result. A stratum with one PSU shows no variance, and keeps its one.

    Args:
        result: A design-based result by linearization or the jackknife, or an inventory's.
        budget: The total cost.
        costs: Of one PSU in each stratum, or of one plot or cluster in each phase (0, 1, 2). A
            field plot also costs what the phases before it do.
        objective: Minimise the "mean" or the "worst" of the domains' variances.
        relative: Use squared CVs instead of variances.
        minimum: The fewest PSUs in a stratum, or plots or clusters in the field.
    """
    instance("result", result, Result, "Give the result of an estimator.")
    choose("objective", objective, get_args(Objective))
    number("budget", budget)
    number("minimum", minimum)
    job = result._job
    found = _phase_terms(job) if isinstance(job, InventoryJob) else _stratum_terms(job)
    table, unit_costs = result._table, _costs(costs, found.labels)
    terms = found.terms[: len(table)]
    scale = table["estimate"].to_numpy() ** 2 if relative else np.ones(len(table))
    usable = table["se"].notna().to_numpy() & (scale > 0) & (terms.sum(1) > 0)
    if not usable.any():
        raise InputError("No domain has a variance to plan from.")
    sizes = np.triu(np.ones((len(unit_costs),) * 2)) if found.nested else np.eye(len(unit_costs))
    lower = np.where(found.fixed, found.current, np.minimum(minimum, found.population))
    if found.nested:
        lower[:-1] = 0
    upper = np.where(found.fixed, found.current, found.population)
    components = terms * found.current
    arrays: Any = (
        components,
        components @ (1 / found.population),
        sizes,
        unit_costs @ sizes,
        lower,
        upper,
    )
    whole = Budget(*arrays, np.float64(budget))  # type: ignore[call-arg, arg-type]
    _refuse_impossible(whole)
    chosen = whole._replace(
        components=(components[usable].T / scale[usable]).T,
        offset=arrays[1][usable] / scale[usable],
    )
    bought = _solve(chosen, objective)
    columns = {"current": found.current.astype(int), "optimal": sizes @ bought}
    columns |= {"rounded": (sizes @ _round(bought, whole)).astype(int), "unit_cost": unit_costs}
    se = {
        name: np.where(usable, np.sqrt(np.maximum(components @ (1 / n) - arrays[1], 0)), np.nan)
        for name, n in (("current_se", found.current), ("anticipated_se", sizes @ bought))
    }
    return Allocation(pd.DataFrame(columns, found.labels), pd.DataFrame(se, table.index))


def _refuse_impossible(budget: Any) -> None:
    least, most = budget.costs @ budget.lower, budget.costs @ budget.upper
    if not least * (1 - 1e-12) <= budget.total <= most * (1 + 1e-12):
        bound = (
            f"the smallest sample costs {least:,.6g}"
            if budget.total < least
            else f"a census costs {most:,.6g}"
        )
        raise InputError(f"A budget of {budget.total:,.6g} cannot be spent: {bound}.")


def _solve(budget: Any, objective: Objective) -> np.ndarray:
    for bound in (budget.lower, budget.upper):
        if np.isclose(budget.costs @ bound, budget.total, rtol=1e-12):
            return bound
    return np.asarray(kernel.allocate(budget, objective))


def _round(bought: np.ndarray, budget: Any) -> np.ndarray:
    """Round down, and then up in the order of the remainders while the budget lasts."""
    whole = np.floor(bought + 1e-4)
    for k in np.argsort(whole - bought):
        affordable = budget.costs @ whole + budget.costs[k] <= budget.total * (1 + 1e-12)
        whole[k] += affordable and whole[k] + 1 <= budget.upper[k] + 1e-9
    return whole


def _costs(costs: Any, labels: pd.Index) -> np.ndarray:
    series = (
        pd.Series(costs) if isinstance(costs, Mapping | pd.Series) else pd.Series(costs, labels)
    )
    for value in series:
        number("A cost", value)
    positions = match(labels, series.index, "stratum", ("design", "costs"))
    if (positions < 0).any():
        raise InputError(
            f"costs lacks {labels.name or 'stratum'} {listing(labels[positions < 0])}."
        )
    return series.to_numpy(float)[positions]


@jax.jit
def _by_stratum(task: Any, fraction: jax.Array, strata: jax.Array) -> jax.Array:
    """Each stratum's term: minus the derivative of the variances in its sampling fraction."""

    def variances(fraction: jax.Array) -> jax.Array:
        def change(part: Any) -> Any:
            return replace(part, fraction=fraction) if isinstance(part, Design) else part

        moved = jax.tree.map(change, task, is_leaf=lambda part: isinstance(part, Design))
        return known_part(moved.sampling_variance())

    slope = jax.linearize(variances, fraction)[1]
    return -jax.lax.map(lambda h: slope(1.0 * (jnp.arange(len(fraction)) == h)), strata).T


def _stratum_terms(job: Job) -> _Terms:
    task = job.task
    plan = task.rule().parts[0].plan if isinstance(task, SurveyTask) else None
    if job.survey is None or plan is None or plan.method not in ("linearization", "jackknife"):
        raise InputError(
            "Allocation needs an inventory's result, or a design-based one whose variance is by "
            "linearization or the jackknife."
        )
    current, fraction = np.bincount(job.survey._stratum).astype(float), job.survey._fraction
    start = np.array(plan.design.fraction)
    start[: len(current)][current > 1] = 0  # Variances are linear in it, and vanish at one.
    terms = np.asarray(_by_stratum(task, start, np.arange(len(current))))
    population = current / np.where(fraction > 0, fraction, np.nan)
    population = np.nan_to_num(np.round(population, 6), nan=np.inf)
    return _Terms(job.survey._strata, np.maximum(terms, 0), current, population, current < 2, False)


def _phase_terms(job: InventoryJob) -> _Terms:
    if not job.method.has_external_variance or job.method.estimator == "direct":
        raise InputError("Allocation over phases needs the extended or the small estimator.")
    setup, task, inventory = job.setup, job.task, job.setup.inventory
    phases = [2] if setup.known is not None and setup.reduced is None else [1, 2]
    phases = [0, 1, 2] if setup.known is None and setup.reduced is not None else phases
    ending = inventory._counts
    if inventory._cluster is not None:
        fields = [
            job.batcher.whole_phase(k)[0].cluster if k in phases and ending[k] else None
            for k in range(3)
        ]
        ending = np.array([0 if numbers is None else numbers.max() + 1 for numbers in fields])
    current = np.array([ending[k:].sum() for k in phases], float)
    terms = np.nan_to_num(task.out.detail.phase_variances[:, phases])
    terms = np.maximum(terms, 0) * (task.size[:, None] ** 2 if task.target == "total" else 1)
    unbounded = np.full(len(phases), np.inf)
    return _Terms(pd.Index(phases, name="phase"), terms, current, unbounded, unbounded < 0, True)
