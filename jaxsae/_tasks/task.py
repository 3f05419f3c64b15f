"""What every task offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsae._compiled import Compiled
from jaxsae._runtime import to_host
from jaxsae.core import Status
from jaxsae.core._numerics.arrays import library, sum_by
from jaxsae.core._numerics.pytree import STATIC
from jaxsae.core._simulation.sampling import Draw

_OF_THE_FIT = Status.NOT_CONVERGED | Status.AT_BOUNDARY | Status.FAILED_REPLICATES


class Output(NamedTuple):
    """One value a padded domain.

    Attributes:
        squared: The variance or MSE.
        df: None for normal intervals.
        columns: The estimator's own columns.
        detail: What the kernel returned.
    """

    estimate: Any
    squared: Any
    n: Any
    status: Any
    df: Any
    columns: dict[str, Any]
    detail: Any = None


@Compiled
def _with_sums(covariance: Any, weights: Any, groups: Any) -> Any:
    weighted = library(covariance).where(weights[:, None] == 0, 0, covariance * weights[:, None])
    sums = sum_by(weighted, groups, len(groups))
    return sums.at[groups, library(groups).arange(len(groups))].get(mode="fill", fill_value=0)


@dataclass(frozen=True, eq=False)
class Task(ABC):
    """Estimates of every domain's `target`, a mean or a total."""

    target: str = field(metadata=STATIC)

    @property
    @abstractmethod
    def sizes(self) -> Any:
        """Each domain's size, or None if they are not known."""

    @property
    def error_name(self) -> str:
        """What the squared error is called: "variance", or "mse" if it counts bias."""
        return "variance"

    @abstractmethod
    def run(self) -> Output:
        """Compute. Use `out`, which does so once."""

    @cached_property
    def out(self) -> Output:
        return to_host(self.run())

    @abstractmethod
    def covariance(self) -> Any:
        """The mean product of the errors of every two domains."""

    def take(self, draw: Draw) -> Task:
        """The task for a sample, from this one for the census that it was drawn from."""
        parts: Any = {item.name: getattr(self, item.name) for item in fields(self)}
        parts = {name: part.take(draw) for name, part in parts.items() if isinstance(part, Task)}
        return replace(self, **parts)

    def with_sums(self, weights: Any, groups: Any) -> Any:
        """The mean product of each domain's error and its group's weighted sum of errors."""
        return to_host(_with_sums(self.covariance(), weights, groups))

    def of_sums(self, weights: Any, groups: Any) -> Any:
        """The squared error of each group's weighted sum. For use from the host."""
        terms = np.where(weights == 0, 0, weights * self.with_sums(weights, groups))
        return np.bincount(groups, terms, len(groups) + 1)[:-1]

    def for_groups(self, codes: Any) -> Output:
        """The output for groups of domains. Code D stands for no group. For use from the host."""
        out, length = self.out, len(codes)

        def by_group(values: Any) -> np.ndarray:
            return np.bincount(codes, values, length + 1)[:length]

        weights = 1.0 * (codes < length)
        if self.target == "mean":
            whole = np.append(by_group(self.sizes), 0)[codes]
            weights = weights * self.sizes / np.where(whole > 0, whole, np.inf)
        member = weights > 0
        lacking, n = by_group(member & np.isnan(out.squared)) > 0, by_group(out.n)
        squared = np.maximum(self.of_sums(weights, codes), 0)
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
        return Output(estimate, np.where(lacking, np.nan, squared), n, status, df, {})

    def interval(self, quantile: Any) -> tuple[Any, Any]:
        """The ends of the intervals, `quantile` standard errors wide on each side."""
        margin = quantile * self.out.squared**0.5
        return self.out.estimate - margin, self.out.estimate + margin

    def clip_proportions(self, ends: tuple[Any, Any]) -> tuple[Any, Any]:
        """Intervals of a binary target, kept within what is possible."""
        most = self.sizes if self.target == "total" else 1
        return library(ends[0]).maximum(ends[0], 0), library(ends[1]).minimum(ends[1], most)


def take_units(units: Any, draw: Draw) -> Any:
    """The sampled rows of a NamedTuple of arrays, with the model's `y` if there is one."""
    units = jax.tree.map(lambda values: values[draw.units.rows], units)
    return units if draw.y is None else units._replace(y=draw.y)
