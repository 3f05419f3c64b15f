"""The plots of a multi-phase inventory."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxsae._errors import InputError, choose, listing, show
from jaxsae._inputs.columns import Table
from jaxsae._inputs.frozen import Frozen
from jaxsae._inputs.phase_tables import join_phases

FIELD = 2


class Inventory(Frozen):
    """Plots in up to three nested phases: 0 and 1 have covariates, and 2 is measured in the field.

    Args:
        frame: One row a plot; or a mapping from phase to table, such as `{1: lidar, 2: field}`.
        phase: The column with the last phase that each plot reached. Not for a mapping.
        domain: The column of areas. A plot with no label lies outside them all, and still serves
            the fit. None: the inventory is estimated as a whole.
        cluster: The column of clusters. All plots of a cluster are in the same phases.
        boundary_weights: The column with the share of each plot that lies inside the forest.
        phase_codes: What the phases are called, if not 0, 1 and 2: `{"lidar": 1, "field": 2}`.
        plot: For a mapping, the column that identifies plots, which may then be in several
            tables. Without it, each plot is only in the table of its last phase.
        unknown_domains: "raise" refuses an area that a population lacks. "keep" uses its plots in
            the fit, and gives it no row.
    """

    __module__ = "jaxsae"

    _table: Table
    _phase: np.ndarray
    _counts: np.ndarray  # Of the plots that end in each phase.
    _area: np.ndarray | None
    _areas: pd.Index | None
    _cluster: np.ndarray | None
    _boundary: np.ndarray | None

    def __init__(
        self,
        frame: pd.DataFrame | Mapping[Any, pd.DataFrame],
        phase: str | None = None,
        domain: str | None = None,
        cluster: str | None = None,
        boundary_weights: str | None = None,
        *,
        phase_codes: Mapping[Any, int] | None = None,
        plot: str | None = None,
        unknown_domains: Literal["raise", "keep"] = "raise",
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name != "self"}
        choose("unknown_domains", unknown_domains, ("raise", "keep"))
        if isinstance(frame, Mapping):
            frames = {
                key: Table.snapshot(frame[key], f"table of phase {key}").frame for key in frame
            }
            phases = translate_phases(list(frames), phase_codes)
            if phase is not None or len(set(phases)) < len(phases):
                raise InputError("Give one table for each phase, and no phase= with them.")
            _require_columns(frames, [] if plot else [domain, cluster, boundary_weights])
            table, last = join_phases(dict(zip(phases, frames.values(), strict=True)), plot)
            arguments["frame"] = frames
        else:
            if phase is None:
                raise InputError(
                    "Name the column of phases with phase=, or give one table a phase."
                )
            table = Table.snapshot(frame, "inventory")
            codes, labels = table.labels(phase)
            last, arguments["frame"] = translate_phases(labels, phase_codes)[codes], table.frame
        if not (last == FIELD).any():
            raise InputError("No plot is in phase 2, the one measured in the field.")
        area, areas = (None, None) if domain is None else table.labels(domain, missing=True)
        if areas is not None and not len(areas):
            raise InputError(f"No plot has an area in {show(domain)}.")
        vars(self).update(
            _arguments=arguments,
            _table=table,
            _phase=last,
            _counts=np.array([np.count_nonzero(last == k) for k in range(FIELD + 1)]),
            _area=None if area is None else area.astype(np.int32),
            _areas=areas,
            _cluster=None if cluster is None else _clusters(table, cluster, last),
            _boundary=None if boundary_weights is None else read_shares(table, boundary_weights),
        )

    def __repr__(self) -> str:
        phases = ", ".join(f"{n:,} ending in phase {k}" for k, n in enumerate(self._counts) if n)
        areas = "" if self._areas is None else f"; {len(self._areas):,} areas"
        return f"Inventory({len(self._phase):,} plots: {phases}{areas})"


def translate_phases(labels: Any, codes: Mapping[Any, int] | None) -> np.ndarray:
    """The phase that each label stands for."""
    codes = {0: 0, 1: 1, 2: 2} if codes is None else codes
    unknown = [label for label in labels if codes.get(label) not in (0, 1, 2)]
    if unknown:
        raise InputError(
            f"Phase {listing(unknown)} is not known. Phases are 0, 1 and 2 (the field); map other "
            "codes to these with phase_codes=."
        )
    return np.array([codes[label] for label in labels], np.int8)


def read_shares(table: Table, column: str) -> np.ndarray:
    """A column of boundary weights."""
    shares = table.numbers(column)
    remedy = "A boundary weight is the share of a plot that lies inside the forest."
    table.refuse(
        (shares <= 0) | (shares > 1 + 1e-9), column, "is not above 0 and at most 1", remedy
    )
    return shares


def _require_columns(frames: Mapping[Any, pd.DataFrame], names: list[str | None]) -> None:
    for key, frame in frames.items():
        for name in filter(None, names):
            Table(frame, f"table of phase {key}").column(name)


def _clusters(table: Table, column: str, phase: np.ndarray) -> np.ndarray:
    codes, labels = table.labels(column)
    each = np.zeros(len(labels), phase.dtype)
    each[codes] = phase
    mixed = np.unique(codes[each[codes] != phase])
    if len(mixed):
        raise mixed_phases(labels[mixed])
    return codes.astype(np.int32)


def mixed_phases(clusters: Any) -> InputError:
    """The error for clusters whose plots end in different phases."""
    return InputError(
        f"Cluster {listing(clusters)} has plots in two phases. A cluster is sampled whole, so all "
        "its plots must reach the same phase, and no two clusters may share a label."
    )
