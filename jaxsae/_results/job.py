"""A call of an estimator, checked and ready to run."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError
from jaxsae._results.table import build_table
from jaxsae._runtime import pad
from jaxsae._tasks.task import Output, Task
from jaxsae.core import Status

if TYPE_CHECKING:
    from jaxsae._inputs.population import Population
    from jaxsae._inputs.survey import Survey
    from jaxsae._results.result import Result

_OF_THE_FIT = Status.NOT_CONVERGED | Status.AT_BOUNDARY | Status.FAILED_REPLICATES


class Job(ABC):
    """A task with the labels of its inputs and outputs. Nothing is computed until it is asked for."""

    name: str
    formula: str
    level: float
    domains: pd.Index
    survey: Survey | None = None
    population: Population | None = None

    @property
    @abstractmethod
    def task(self) -> Task:
        """The computation."""

    @property
    def traceable(self) -> Any:
        """The same task with every unit in it, so that it can be differentiated or resampled."""
        return self.task

    @abstractmethod
    def result(self) -> Result:
        """Run the task, refuse what it shows to be wrong, and label the output."""

    def table(self) -> pd.DataFrame:
        """The table of the task's output."""
        task = self.task
        return build_table(self.domains, task.out, task.error_name, self.level, task.interval)

    def covariance(self) -> np.ndarray:
        """The covariance, or mean product of errors, of every two rows of the table."""
        return self.task.covariance()[: len(self.domains), : len(self.domains)]

    def aggregate(self, groups: np.ndarray, labels: pd.Index) -> pd.DataFrame:
        """A result table for groups of domains, given each domain's group or −1."""
        return self.sum_domains(self.task, groups, labels)

    def sum_domains(self, task: Task, groups: np.ndarray, labels: pd.Index) -> pd.DataFrame:
        """The same, for one task."""
        out, length = task.out, len(task.out.n)
        codes = pad(np.where(groups < 0, length, groups), length, length)

        def by_group(values: Any) -> np.ndarray:
            return np.bincount(codes, values, length + 1)[:length]

        weights = 1.0 * (codes < length)
        if task.target == "mean":
            if task.sizes is None:
                raise InputError("Combining the means of domains needs their sizes. Give size=.")
            whole = np.append(by_group(task.sizes), 0)[codes]
            weights = weights * task.sizes / np.where(whole > 0, whole, np.inf)
        member = weights > 0
        lacking, n = by_group(member & np.isnan(out.squared)) > 0, by_group(out.n)
        squared = np.maximum(task.of_sums(weights, codes), 0)
        squared[squared <= 1e-12 * by_group(np.where(member, weights**2 * out.squared, 0))] = 0
        status = np.zeros(length + 1, np.int32)
        np.bitwise_or.at(status, codes, out.status & int(_OF_THE_FIT))
        status = status[:length] | np.where(lacking, int(Status.PART_MISSING), 0)
        for where, bit in (
            (n == 0, Status.NO_SAMPLE),
            (squared == 0, Status.ZERO_VARIANCE),
            (by_group(weights) == 0, Status.EMPTY_DOMAIN),
        ):
            status |= np.where(where & ~lacking, int(bit), 0)
        df = None
        if out.df is not None:  # Those of the best supported member, which errs on the wide side.
            df = np.zeros(length + 1, int)
            np.maximum.at(df, codes, out.df)
        estimate = by_group(np.where(member, weights * out.estimate, 0))
        summed = Output(estimate, np.where(lacking, np.nan, squared), n, status, df, {})
        return build_table(labels, summed, task.error_name, self.level)

    def residuals(self) -> pd.DataFrame:
        """The model's residuals."""
        raise InputError(f"The {self.name} estimator fits no regression that has residuals.")

    def effects(self) -> pd.DataFrame:
        """The model's predicted domain effects."""
        raise InputError(f"The {self.name} estimator has no domain effects. Mixed models do.")

    def direct(self) -> pd.DataFrame:
        """The `estimate` and `se` that each domain's own sample gives."""
        from jaxsae._estimators.design_based import direct

        if self.survey is None or self.population is None:
            raise InputError("Give the direct estimates to compare with as direct=.")
        response, target = self.formula.split("~")[0].strip(), self.task.target
        return direct(response, self.survey, self.population, target=target).to_frame()  # type: ignore[arg-type]


def residual_table(rows: pd.Index, y: Any, fitted: Any, sd: Any) -> pd.DataFrame:
    """Residuals by row of the sample."""
    columns = {"observed": y, "fitted": fitted, "residual": y - fitted}
    return pd.DataFrame(columns | {"standardized": (y - fitted) / sd}, rows)
