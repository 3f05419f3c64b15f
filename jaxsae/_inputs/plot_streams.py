"""An inventory's plots from Parquet, in batches of whole clusters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsae._inputs.columns import Table
from jaxsae._inputs.phases import FIELD, translate_phases
from jaxsae._inputs.stream import Stream, plain


def run_starts(labels: pd.Series) -> np.ndarray:
    """Whether each row has another label than the row before."""
    values = (labels.cat.codes if labels.dtype == "category" else labels).to_numpy()
    return np.append(True, values[1:] != values[:-1])


class Contents(NamedTuple):
    """How many of some plots end in each phase, and their areas."""

    counts: np.ndarray
    areas: pd.Index | None

    @classmethod
    def of(cls, table: Table, phase: Any, domain: str | None) -> Contents:
        counts = np.bincount(np.atleast_1d(phase), minlength=FIELD + 1)
        areas = (
            None if domain is None else pd.Index(np.asarray(table.labels(domain, missing=True)[1]))
        )
        return cls(counts if np.ndim(phase) else len(table) * counts, areas)

    def merge(self, other: Contents) -> Contents:
        areas = None if self.areas is None else self.areas.union(other.areas)
        return Contents(self.counts + other.counts, areas)


class PhaseStream(NamedTuple):
    """Plots in Parquet that all end in one `phase`, or whose phase is in a column."""

    stream: Stream
    phase: int | str
    codes: Mapping[Any, int] | None

    def tables(self, columns: Sequence[str], cluster: str | None) -> Iterator[tuple[Table, Any]]:
        """Batches of whole clusters, each with its plots' phase, or phases."""
        tables = self.stream.tables(self._with_phase([*columns, *filter(None, [cluster])]))
        for table in tables if cluster is None else _whole_clusters(tables, cluster):
            yield table, self._phases(table)

    def contents(self, domain: str | None) -> Contents:
        """Those of the whole stream, where no cluster needs its batches in order."""

        def of(table: Table) -> Contents:
            return Contents.of(table, self._phases(table), domain)

        return self.stream.fold(self._with_phase([domain] if domain else []), of, Contents.merge)

    def _with_phase(self, columns: list[str]) -> list[str]:
        return [*columns, self.phase] if isinstance(self.phase, str) else columns

    def _phases(self, table: Table) -> Any:
        if not isinstance(self.phase, str):
            return self.phase
        codes, labels = table.labels(self.phase)
        return translate_phases(labels, self.codes)[codes]


def _whole_clusters(tables: Iterator[Table], cluster: str) -> Iterator[Table]:
    """Hold back each batch's last cluster, which may go on in the next."""
    held: Table | None = None
    for table in tables:
        labels, frame = table.column(cluster), table.frame
        table.refuse(labels.isna().to_numpy(), cluster, "is missing")
        starts = np.append(np.flatnonzero(run_starts(labels)), len(frame))
        if held is not None and held.frame[cluster].iloc[0] == labels.iloc[0]:
            held = Table(pd.concat([plain(held.frame), plain(frame.iloc[: starts[1]])]), table.name)
            starts = starts[1:]
        if len(starts) > 1:
            yield from [] if held is None else [held]
            if len(starts) > 2:
                yield Table(frame.iloc[starts[0] : starts[-2]], table.name)
            held = Table(frame.iloc[starts[-2] :], table.name)
    yield from [] if held is None else [held]
