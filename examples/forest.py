"""Timber volume in the 12 areas of a simulated forest, beside the true means."""

import pandas as pd

import jaxsae

plots, areas, _ = jaxsae.datasets.simulated_forest()
inventory = jaxsae.Inventory(plots, phase="phase", domain="area", cluster="cluster")
model = "volume ~ height * stand + cover"
heights = jaxsae.Population.from_means(
    areas[["area", "height", "hectares"]], domain="area", size="hectares"
)

results = {
    "field only": jaxsae.multiphase(model, inventory, estimator="direct"),
    "two phases": jaxsae.multiphase(model, inventory, small_sample=True),
    "three phases": jaxsae.multiphase(
        model, inventory, reduced="volume ~ height", small_sample=True
    ),
    "height known": jaxsae.multiphase(model, inventory, heights, small_sample=True),
}

table = pd.DataFrame({"truth": areas.set_index("area")["volume"].round()})
for name, result in results.items():
    print(f"{name:>12}: {result.estimator}")
    rows = result.to_frame()
    table["clusters"] = rows["n"]
    table[name] = [f"{row.estimate:.0f} ({row.se:3.0f})" for row in rows.itertuples()]
print("\nSimulated volume in m³/ha: estimate (standard error)\n")
print(table.to_string())

total = jaxsae.multiphase(model, inventory, heights, target="total").aggregate().iloc[0]
truth = areas["volume"] @ areas["hectares"]
print(f"\nAll areas: {total.estimate:,.0f} m³ (standard error {total.se:,.0f}); truth {truth:,.0f}")
