"""Running the inventory kernels from the host."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxsae._estimators.engine import run_replicates
from jaxsae._estimators.inventory_inputs import Setup
from jaxsae._inputs.formula import Term
from jaxsae._inputs.inventory import FIELD
from jaxsae._runtime import add_up, pad, progress, random_key, to_host
from jaxsae.core import AreaEstimates, Plots
from jaxsae.core._inventory import resampling
from jaxsae.core._inventory.moments import Phase
from jaxsae.core._inventory.multiphase import from_moments, reduce_phase
from jaxsae.core._inventory.plots import Columns, choose_scaling
from jaxsae.core._inventory.point import Method
from jaxsae.core._inventory.resampling import AreaStatistic, Phases
from jaxsae.core._variance import replication
from jaxsae.core._variance.layout import Pairs
from jaxsae.core._variance.replication import Spread
from jaxsae.core._variance.schemes import Bootstrap, Taylor

_choose_scaling = jax.jit(choose_scaling)
_reduce_phase = jax.jit(reduce_phase, static_argnums=3)
_from_moments = jax.jit(from_moments, static_argnums=(5, 6))
_begin = jax.jit(resampling.begin, static_argnums=(0, 3))
_conclude = jax.jit(replication.conclude)
_with_replicates = jax.jit(resampling.with_replicates)


@dataclass(frozen=True)
class InventoryJob:
    """An inventory estimator with its inputs. `bootstrap` is its replicates and seed, if any."""

    setup: Setup
    method: Method
    bootstrap: tuple[int, int] | None

    @cached_property
    def _field(self) -> tuple[Plots, Pairs | None]:
        return self.setup.whole_phase(FIELD)

    def field(self, response: Term) -> Plots:
        return self._field[0]._replace(y=self.setup.response(response))

    @property
    def known(self) -> Any:
        return None if self.setup.known is None else pad(self.setup.known)

    @cached_property
    def moments(self) -> dict[int, Phase]:
        """The moments of the phases before the field, which all responses share."""
        setup = self.setup
        if not setup.phases:
            return {}
        field = self.field(setup.formula.responses[0])
        scaling = to_host(_choose_scaling(field)[0])
        scalings = {1: scaling, 0: scaling.select(Columns.of(field).leading)}

        def reduced(phase: int) -> Iterator[Phase]:
            for plots, pairs in setup.batches(phase):
                yield _reduce_phase(
                    plots._replace(cluster=None), pairs, scalings[phase], setup.n_areas
                )
                report(int(np.count_nonzero(plots.used)))

        with progress(int(setup.inventory._counts[list(setup.phases)].sum()), "plots") as report:
            return {phase: add_up(reduced(phase)) for phase in setup.phases}

    def estimate(self, response: Term) -> AreaEstimates:
        """Every area's estimate, with the published variances."""
        first, zero = self.moments.get(1), self.moments.get(0)
        field, pairs, count = self.field(response), self._field[1], self.setup.n_areas
        return to_host(_from_moments(field, pairs, first, zero, self.known, count, self.method))

    def phases(self, response: Term) -> Phases:
        """All plots at once, as replication needs them."""
        first, zero = (
            self.setup.whole_phase(phase)[0] if phase in self.setup.phases else None
            for phase in (1, 0)
        )
        return Phases(self.field(response), first, zero, self.known)

    def replicate(self, response: Term, view: Any, combination: Any = None) -> Spread:
        """The spread of the bootstrap's replicates or, if there is none, of the linearization."""
        phases = self.phases(response)
        statistic = replace(AreaStatistic.of(phases, self.method), view=view)
        scheme = Taylor() if self.bootstrap is None else Bootstrap(random_key(self.bootstrap[1]))
        state, zeros = _begin(statistic, scheme, phases, self.setup.n_areas, combination)
        clusters = np.count_nonzero(np.asarray(state.design.stratum) < len(state.design.fraction))
        count = int(clusters) if self.bootstrap is None else self.bootstrap[0]
        (tally,) = run_replicates(statistic, scheme, count, state, zeros)
        return to_host(_conclude(scheme, tally))

    def bootstrapped(self, response: Term, out: AreaEstimates) -> tuple[AreaEstimates, Any]:
        """The estimates with the bootstrap's variance, and the failed replicates."""
        return to_host(_with_replicates(out, self.replicate(response, "domains")))
