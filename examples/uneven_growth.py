"""Uneven growth since the census biases the ratio-adjusted synthetic estimator. Simulated data.

That estimator shares out today's total by the districts' shares at the last census. The
ratio-synthetic one takes today's shares from a register.
"""

import numpy as np
import pandas as pd

import jaxsae

rng = np.random.default_rng(0)
growth = pd.Series({"Centre": 0.85, "East": 1.0, "North": 1.1, "Suburbs": 1.45}, name="growth")
today = pd.DataFrame({"district": growth.index.repeat((5000 * growth).round().astype(int))})
today["adults"] = rng.integers(1, 5, len(today))
today["employed"] = rng.binomial(today["adults"], 0.6)

census = pd.DataFrame({"district": growth.index, "households": 5000, "adults": 12_500})
outdated = jaxsae.Population.from_totals(census, domain="district", size="households")
adjusted = {"population": outdated, "current_totals": today["adults"].sum()}

study = jaxsae.simulate(
    today,
    jaxsae.designs.SimpleRandom(800),
    {
        "census shares": (jaxsae.ratio_adjusted_synthetic, "employed ~ adults", adjusted),
        "register": (jaxsae.ratio_synthetic, "employed ~ adults"),
    },
    domain="district",
    target="total",
    repetitions=2000,
)
bias = 100 * study.to_frame()["relative_bias"].unstack("estimator")
print("Relative bias of the number employed, in per cent:\n")
print(bias.round(1).join(growth).to_string())
