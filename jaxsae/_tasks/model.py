"""Tasks that fit a mixed model."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from jaxsae._compiled import Compiled
from jaxsae._runtime import is_traced, to_host
from jaxsae._tasks.replicates import run_refits
from jaxsae._tasks.task import Output, Task, take_units
from jaxsae.core import Prediction, Status
from jaxsae.core._models import model as models
from jaxsae.core._models import scales
from jaxsae.core._models.area_predictors import DirectEstimates, UnitsByDomain
from jaxsae.core._models.common import NO_FIT, Fitting, SharedError
from jaxsae.core._models.logistic_mixed import LogisticMixed
from jaxsae.core._models.model import Model
from jaxsae.core._models.unit_level import UnitData
from jaxsae.core._numerics.arrays import library
from jaxsae.core._numerics.pytree import STATIC, pytree
from jaxsae.core._simulation.sampling import Draw

_predict = Compiled(models.predict, 0, 3, 5)
_fit = Compiled(models.fit, 0)
_conclude = Compiled(models.conclude, 0, 2)
_covariance, _with_sums = Compiled(SharedError.covariance), Compiled(SharedError.with_sums)


@pytree
@dataclass(frozen=True, eq=False)
class ModelTask(Task):
    """A model of domain means with its data. `size` turns those means into totals."""

    model: Model = field(metadata=STATIC)
    mse: Any = field(metadata=STATIC)
    replicates: int = field(metadata=STATIC)
    data: Any
    fitting: Fitting
    key: Any
    size: Any

    @property
    def sizes(self) -> Any:
        return self.size

    @property
    def error_name(self) -> str:
        return "mse"

    @property
    def inputs(self) -> Any:
        """What the model is fitted to."""
        return self.data

    @property
    def scale(self) -> Any:
        """The factor from the model's estimates to the target."""
        return self.size if self.target == "total" else 1.0

    def take(self, draw: Draw) -> ModelTask:
        data, mask = self.data, draw.units.mask
        if isinstance(data, UnitData):
            data = replace(data, sample=take_units(data.sample, draw)._replace(mask=mask))
        elif isinstance(data, UnitsByDomain):
            units = take_units(data._replace(means=None), draw)  # type: ignore[arg-type]
            data = units._replace(weights=draw.weights, means=data.means)
        else:
            units = take_units(data._replace(cells=None, size=None), draw)
            data = units._replace(used=1.0 * mask, cells=data.cells, size=data.size)
        return replace(self, data=data, key=draw.key)

    def _prediction(self) -> Prediction:
        if self.mse == "analytic":
            return _predict(self.model, self.inputs, self.fitting, "analytic", None, 0)
        fitted = _fit(self.model, self.inputs, self.fitting)
        if not is_traced(fitted) and int(fitted.prediction.fit.status) & NO_FIT:
            return _conclude(self.model, fitted, "analytic", None)  # There is nothing to refit.
        key = self.key if self.mse == "bootstrap" else None
        count = self.replicates if self.mse == "bootstrap" else len(fitted.leading)
        tally = run_refits(self.model, fitted, self.fitting, key, count)
        return _conclude(self.model, fitted, self.mse, tally)

    def run(self) -> Output:
        out = to_host(self._prediction())
        xp, status = library(out.estimate), out.status
        estimate, mse = out.estimate * self.scale, out.mse * self.scale**2
        if self.size is not None:  # A domain of size zero has a total of zero, and no mean.
            status = status | xp.where(self.size == 0, int(Status.EMPTY_DOMAIN), 0)
            empty = (self.size == 0) & (self.target == "mean")
            estimate, mse = xp.where(empty, xp.nan, estimate), xp.where(empty, xp.nan, mse)
        columns = {"gamma": out.gamma}
        if self.mse != "analytic":
            columns["failed_replicates"] = out.failed + 0 * out.n
        return Output(estimate, mse, out.n, status, None, columns, out)

    def covariance(self) -> Any:
        out, scale = self.out.detail, self.scale + 0 * self.out.n
        return to_host(_covariance(out.shared, out.mse)) * scale[:, None] * scale

    def with_sums(self, weights: Any, groups: Any) -> Any:
        out = self.out.detail
        return to_host(_with_sums(out.shared, out.mse, weights * self.scale, groups)) * self.scale

    def interval(self, quantile: Any) -> tuple[Any, Any]:
        ends = super().interval(quantile)
        return self.clip_proportions(ends) if isinstance(self.model, LogisticMixed) else ends


@pytree
@dataclass(frozen=True, eq=False)
class FayHerriotTask(ModelTask):
    """The Fay–Herriot model of given direct estimates, or of those of a `source` task.

    `rule` says what becomes of a sampling variance that is zero or missing, and `smooth` whether
    all are smoothed. `rows` gives each domain's place in the source, or its length for none. With
    a source, `data.psi` is zeros added to its variances, for derivatives with respect to them.
    """

    rule: str = field(metadata=STATIC)
    smooth: bool = field(metadata=STATIC)
    source: Task | None
    rows: Any

    @property
    def scale(self) -> Any:
        return 1.0  # The direct estimates are of the target already.

    @property
    def sizes(self) -> Any:
        if self.size is not None or self.source is None or self.source.sizes is None:
            return self.size
        return library(self.source.sizes).append(self.source.sizes, 0)[self.rows]

    def take(self, draw: Draw) -> FayHerriotTask:
        if self.source is not None:
            return replace(self, source=self.source.take(draw), key=draw.key)
        return replace(self, data=self.data._replace(y=draw.y, psi=draw.psi), key=draw.key)

    @cached_property
    def direct(self) -> DirectEstimates:
        """The direct estimates as they come, with NaN for a missing one."""
        if self.source is None:
            return self.data
        out, xp = self.source.out, library(self.source.out.estimate)
        y, psi, n = (
            xp.append(values, fill)[self.rows]
            for values, fill in ((out.estimate, xp.nan), (out.squared, xp.nan), (out.n, 0))
        )
        return self.data._replace(y=y, psi=psi + self.data.psi, n=n, sampled=(n > 0) & ~xp.isnan(y))

    @cached_property
    def unusable(self) -> Any:
        """Where a direct estimate has a variance that is missing, or as good as zero."""
        y, _, psi, sampled, *_ = self.direct
        xp = library(psi)
        largest = xp.max(xp.where(sampled & (psi > 0), psi, 0))
        usable = (psi > 1e-20 * largest) & (psi > (3e-13 * y) ** 2)
        if getattr(self.model, "transform", None) == "arcsine":
            usable &= (y > 0) & (y < 1)
        return sampled & ~usable

    @cached_property
    def inputs(self) -> DirectEstimates:
        direct, bad = self.direct, self.unusable
        xp, smoothed = library(direct.psi), None
        sampled = direct.sampled
        if self.rule == "smooth" or self.smooth:
            smoothed = sampled if self.smooth else bad
        elif self.rule == "exact":
            sampled = sampled & ~xp.isnan(direct.psi)
        else:
            sampled = sampled & ~bad
        psi = xp.where(sampled & ~bad, direct.psi, 0)
        return direct._replace(psi=psi, sampled=sampled, smoothed=smoothed)

    def run(self) -> Output:
        out, inputs = super().run(), self.inputs
        xp, status = library(out.estimate), out.status
        if inputs.smoothed is not None:
            status = status | xp.where(inputs.smoothed, int(Status.SMOOTHED), 0)
        unused = self.direct.sampled & ~inputs.sampled
        status = xp.where(
            unused, status & ~int(Status.NO_SAMPLE) | int(Status.UNUSED_SAMPLE), status
        )
        n = self.direct.sampled * (1 if inputs.n is None else inputs.n)
        return out._replace(n=n, status=status)

    def interval(self, quantile: Any) -> tuple[Any, Any]:
        if self.out.detail.transformed is None:
            return super().interval(quantile)
        (centre, mse), transform = (
            self.out.detail.transformed,
            getattr(self.model, "transform", None),
        )
        margin = quantile * mse**0.5
        return scales.bound(transform, centre - margin), scales.bound(transform, centre + margin)
