"""How far the core's results in float32 lie from those in float64.

python -m benchmarks.precision [--write]
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks import data
from benchmarks.pages import publish
from jaxsae import core

_CASES = {
    "2,000 units": (2000, 0, 0),
    "200,000 units": (200_000, 0, 0),
    "x + 10⁴": (2000, 1e4, 0),
    "y + 10⁴": (2000, 0, 1e4),
}
_DOMAINS, _PSUS = 50, 200


def _kernels(
    units: int, x_shift: float, y_shift: float, dtype: Any
) -> dict[str, Callable[[], Any]]:
    """Each gives estimates and their squared errors. Rounding the inputs counts as error too."""
    frames = data.clustered(units, _DOMAINS, _PSUS, 1)
    frame, rng = frames["sample"], np.random.default_rng(0)
    x, means = (
        np.column_stack([np.ones(len(f)), f[data.COVARIATES] + x_shift]).astype(dtype)
        for f in (frame, frames["means"])
    )
    y, domain = (frame["y"].to_numpy() + y_shift).astype(dtype), frame["domain"].to_numpy()
    size = frames["means"]["N"].to_numpy(dtype)
    sample = core.Sample(y, domain, frame["w"].to_numpy(dtype), x)
    design = core.Design(np.zeros(_PSUS, int), np.zeros(1, dtype), frame["psu"].to_numpy())
    inputs = sample, core.Known(size, means * size[:, None]), design
    direct = (20 + (means[:, 1] - x_shift) + y_shift + rng.normal(0, 2, _DOMAINS)).astype(dtype)
    field = core.Plots(domain[::4], x[::4, 1:], y=y[::4])
    return {
        "direct, linearization": lambda: core.linearization(core.direct, *inputs),
        "GREG, linearization": lambda: core.linearization(core.greg, *inputs),
        "regression-synthetic, jackknife": lambda: core.jackknife(
            core.regression_synthetic, *inputs
        ),
        "unit-level EBLUP": lambda: core.unit_eblup(y, x, domain, means),
        "Fay–Herriot": lambda: core.fay_herriot(direct, means, np.ones(_DOMAINS, dtype)),
        "inventory, extended": lambda: core.multiphase(
            field, core.Plots(domain, x[:, 1:]), n_areas=_DOMAINS
        ),
    }


def main() -> None:
    rows: dict[str, list[str]] = {}
    with jax.enable_x64(True):
        for case in _CASES.values():
            single, double = (_kernels(*case, dtype) for dtype in (np.float32, np.float64))
            for name in single:
                (rough, rough_error), (exact, error) = (
                    np.array(k[name]()[:2], float) for k in (single, double)
                )
                gaps = (
                    np.abs(rough - exact) / np.sqrt(error),
                    np.abs(np.sqrt(rough_error / error) - 1),
                )
                cell = " / ".join(
                    f"{gap.max():.0e}".replace("e-0", "e-").replace("e+00", "") for gap in gaps
                )
                rows.setdefault(name, [name]).append(cell)
    publish("jax-core.md", ["Kernel", *_CASES], list(rows.values()))


if __name__ == "__main__":
    main()
