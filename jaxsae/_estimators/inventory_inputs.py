"""Which inventory design the arguments describe, and the batches of plots that it needs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._errors import InputError, listing, show
from jaxsae._inputs.align import match_domains
from jaxsae._inputs.arguments import instance
from jaxsae._inputs.columns import Table
from jaxsae._inputs.formula import Encoder, Formula, Term, response_values, term_name, variables
from jaxsae._inputs.inventory import FIELD, Inventory
from jaxsae._inputs.known_totals import has_term, term_totals
from jaxsae._inputs.population import Population
from jaxsae._runtime import pad, pad_columns
from jaxsae.core import Plots
from jaxsae.core._variance.layout import Pairs, padded, pair_up

BATCH = 1 << 16
_NAMES = {0: "plots of phase 0", 1: "plots of phase 1", FIELD: "field plots"}


@dataclass(frozen=True)
class Setup:
    """An inventory with its models.

    Attributes:
        areas: The labels of the result's rows.
        position: The row of each of the inventory's areas, and last that of plots with none.
        known: The true means of the leading model's covariates, if they are known.
        phases: The phases before the field that the estimator uses.
    """

    inventory: Inventory
    population: Population | None
    formula: Formula
    field: Table
    full: Encoder
    reduced: Encoder | None
    areas: pd.Index
    position: np.ndarray
    known: np.ndarray | None
    size: np.ndarray | None
    phases: tuple[int, ...]
    notes: tuple[str, ...]

    @property
    def n_areas(self) -> int:
        """The padded number of areas, which is also the code of no area."""
        return padded(len(self.areas))

    def rows(self, phase: int) -> np.ndarray:
        """The rows of the plots that end in a phase, cluster by cluster."""
        rows, cluster = np.flatnonzero(self.inventory._phase == phase), self.inventory._cluster
        if cluster is None or (np.diff(cluster[rows]) >= 0).all():
            return rows
        return rows[np.argsort(cluster[rows], kind="stable")]

    def batches(self, phase: int) -> Iterator[tuple[Plots, Pairs | None]]:
        """A phase's plots in batches of whole clusters, all of one length."""
        rows, cluster = self.rows(phase), self.inventory._cluster
        length, first = min(padded(len(rows)), max(BATCH, 2 * self.n_areas)), 0
        codes = None if cluster is None else cluster[rows]
        while first < len(rows):
            stop = first + length
            if codes is not None and stop < len(rows):
                stop = int(np.searchsorted(codes, codes[stop]))
                stop = stop if stop > first else int(np.searchsorted(codes, codes[first], "right"))
            yield self.plots(phase, rows[first:stop], max(length, padded(len(rows[first:stop]))))
            first = stop

    def plots(self, phase: int, rows: np.ndarray, length: int) -> tuple[Plots, Pairs | None]:
        """Some rows as padded arrays."""
        inventory = self.inventory
        table = Table(self._covariates[phase].take(rows), _NAMES[phase])
        area = np.zeros(len(rows), int) if inventory._area is None else inventory._area[rows]
        cluster, boundary = (
            None if values is None else values[rows]
            for values in (inventory._cluster, inventory._boundary)
        )
        return self.pack(phase, table, self.position[area], cluster, boundary, length)

    def pack(
        self,
        phase: int,
        table: Table,
        area: np.ndarray,
        cluster: np.ndarray | None,
        boundary: np.ndarray | None,
        length: int,
    ) -> tuple[Plots, Pairs | None]:
        """Plots that lie cluster by cluster, as padded arrays with their (cluster, area) pairs."""
        x, reduced = (
            None if encoder is None else pad_columns(encoder.encode(table)[1:], length)
            for encoder in (self.full if phase else None, self.reduced)
        )
        plots = Plots(
            pad(area, self.n_areas, length),
            x,
            reduced,
            boundary=None if boundary is None else pad(boundary, 0, length),
            mask=pad(np.ones(len(area), bool), False, length),
        )
        if cluster is None:
            return plots, None
        number = np.cumsum(np.append(False, cluster[1:] != cluster[:-1]), dtype=np.int32)
        pairs: Any = pair_up(number, area, len(area), self.n_areas + 1)
        # Room for the same few numbers of pairs whatever the batch, so that batches share code.
        count = next(length // k for k in (4, 2, 1) if k == 1 or length // k > pairs.index.max())
        row = np.where(pairs.row < len(area), pairs.row, count)
        row, column = (pad(v[:count], fill, count) for v, fill in ((row, count), (pairs.column, 0)))
        index = pad(pairs.index, count, length)
        pairs = Pairs(index, row, column, count, pairs.n_columns, pairs.n_columns)
        return plots._replace(cluster=pad(number, 0, length)), pairs

    @cached_property
    def _covariates(self) -> dict[int, pd.DataFrame]:
        table, reduced = self.inventory._table, () if self.reduced is None else self.reduced.terms
        full = table.frame[variables(self.full.terms, table)]
        return {0: table.frame[variables(reduced, table)], 1: full, FIELD: full}

    def whole_phase(self, phase: int) -> tuple[Plots, Pairs | None]:
        rows = self.rows(phase)
        return self.plots(phase, rows, padded(len(rows)))

    def response(self, term: Term) -> Any:
        """A response, for the field plots in the order of `whole_phase`."""
        frame = self.inventory._table.frame[variables([term], self.field)]
        return pad(response_values(term, Table(frame.take(self.rows(FIELD)), self.field.name)))


def set_up(
    text: str,
    inventory: Inventory,
    population: Population | None,
    estimator: str,
    reduced_text: str | None,
) -> Setup:
    """Check the arguments of `multiphase`, and work out the design."""
    instance("inventory", inventory, Inventory, "Wrap the plots in jaxsae.Inventory(frame, ...).")
    if population is not None:
        instance("population", population, Population, "Use Population.from_means or its like.")
    formula, notes = Formula.parse(text, inventory._table), []
    terms = ((),) if estimator == "direct" else formula.terms
    if terms[0]:
        raise InputError(f"{show(text)} has no intercept, which these estimators need.")
    names = variables([*formula.responses, *terms], inventory._table)
    field = Table(inventory._table.select(inventory._phase == FIELD, names).frame, _NAMES[FIELD])
    for name in variables(formula.responses, field):
        remedy = "A plot that was not measured belongs in phase 1."
        field.refuse(field.column(name).isna().to_numpy(), name, "is missing", remedy)
    full = Encoder(terms, field)
    lesser = None if estimator == "direct" else _reduced_terms(reduced_text, formula, field)
    known_terms = (
        () if population is None or estimator == "direct" else _known_terms(population, full)
    )
    phases: tuple[int, ...]
    if len(known_terms) == len(terms) > 1:
        if lesser is not None:
            notes.append("The means of all covariates are known, so the reduced model is not used.")
        lesser, phases = None, ()
    elif len(known_terms) > 1:
        lesser, phases = lesser or known_terms, (1,)
        if lacking := [term_name(term) for term in lesser if term not in known_terms]:
            raise InputError(f"The population lacks the means of {listing(lacking)} of reduced=.")
    else:
        phases = () if estimator == "direct" else (1,) if lesser is None else (1, 0)
    present = inventory._counts > 0
    if present[0] and phases == (1,) and len(known_terms) < 2:
        notes.append("The plots of phase 0 are not used. For three phases, give reduced=.")
    reduced = None if lesser is None else Encoder(lesser, field)
    areas, position = _areas(inventory, population)
    known = size = None
    if population is not None:
        size = _sizes(population, inventory)
        if len(known_terms) > 1:
            known = _known_means(population, reduced or full, inventory)
            notes.append(f"Known means: {listing((reduced or full).names[1:], 20)}.")
    phases = tuple(phase for phase in phases if present[phase])
    return Setup(
        inventory,
        population,
        formula,
        field,
        full,
        reduced,
        areas,
        position,
        known,
        size,
        phases,
        tuple(notes),
    )


def _reduced_terms(text: str | None, formula: Formula, field: Table) -> tuple[Term, ...] | None:
    if text is None:
        return None
    if isinstance(text, str) and not text.split("~")[0].strip():
        text = "_" + text
    if not isinstance(text, str) or "~" not in text:
        raise InputError(f"reduced must be a formula such as 'y ~ x1', not {show(text)}.")
    terms = Formula.parse(text, field).terms
    own = {frozenset(term) for term in formula.terms}
    if extra := [term_name(term) for term in terms if frozenset(term) not in own]:
        raise InputError(f"The reduced model has {listing(extra)}, which the full model lacks.")
    if terms[0] or len(terms) < 2:
        raise InputError("The reduced model needs an intercept and at least one covariate.")
    return terms


def _known_terms(population: Population, full: Encoder) -> tuple[Term, ...]:
    """The terms that the population has means of. A near miss of a name is not taken for none."""
    known = tuple(term for term in full.terms if has_term(population, full, term))
    spellings = {str(name).strip().lower(): name for name in population._table.frame.columns}
    for name in variables(full.terms, full.source):
        if name not in population._table and name.lower() in spellings:
            population._table.column(name)
    sized = population._arguments["size"] is not None
    if len(known) < 2 <= len(full.terms) and not sized:
        raise InputError(
            f"The population has the means of none of {listing(full.names[1:])}, and no size. "
            "Its columns are matched to the covariates by name."
        )
    return known


def _areas(inventory: Inventory, population: Population | None) -> tuple[pd.Index, np.ndarray]:
    if inventory._areas is None:
        return pd.Index(["all"]), np.zeros(1, np.int32)
    areas, position = inventory._areas, np.arange(len(inventory._areas))
    if population is not None:
        rule = inventory._arguments["unknown_domains"]
        areas, position = population._domains, match_domains(areas, population, "Inventory", rule)
    position = np.append(position, -1)
    return areas, np.where(position < 0, padded(len(areas)), position).astype(np.int32)


def _sizes(population: Population, inventory: Inventory) -> np.ndarray | None:
    if population._row_size is None:
        return None
    size = population._sizes.sum(1)
    return size if inventory._areas is not None else size.sum(keepdims=True)


def _known_means(population: Population, encoder: Encoder, inventory: Inventory) -> np.ndarray:
    pooled = inventory._areas is None and len(population._domains) > 1
    if pooled or population._kind == "totals" or population._poststrata is not None:
        population._require_size("A mean from this table")
    columns = [c.sum(1) for term in encoder.terms for c in term_totals(population, encoder, term)]
    totals = np.column_stack(columns)
    if inventory._areas is None:
        totals = totals.sum(0, keepdims=True)
    if (empty := totals[:, 0] == 0).any():
        raise InputError(f"Area {listing(population._domains[: len(empty)][empty])} has size zero.")
    return totals[:, 1:] / totals[:, :1]
