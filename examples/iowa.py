"""Hectares of corn a segment in 12 Iowa counties, by five estimators, with standard errors."""

import pandas as pd

import jaxsae

segments, counties = jaxsae.datasets.iowa_crops()
survey = jaxsae.Survey(segments)
population = jaxsae.Population.from_means(counties, domain="county", size="segments")
model = "corn ~ corn_pixels + soybean_pixels"

results = {
    "direct": jaxsae.direct("corn", survey, population),
    "ratio-synthetic": jaxsae.ratio_synthetic("corn ~ corn_pixels", survey, population),
    "regression-synthetic": jaxsae.regression_synthetic(
        model, survey, population, variance="jackknife"
    ),
    "Synth A": jaxsae.synth_a(model, survey, population),
    "EBLUP": jaxsae.unit_eblup(model, survey, population),
}

tables = {name: result.to_frame() for name, result in results.items()}
cells = {
    name: [
        f"{row.estimate:.1f} ({row.se:4.1f})".replace(" nan", "   -") for row in table.itertuples()
    ]
    for name, table in tables.items()
}
print("Hectares of corn a segment: estimate (standard error)\n")
print(pd.DataFrame({"n": tables["direct"]["n"], **cells}).to_string())
print("\nA county with one segment has no direct standard error (-).")
print("Regression-synthetic errors are by jackknife; those of Synth A and the EBLUP are root MSEs.")
print(*results["ratio-synthetic"].notes, sep="\n")
fit = results["EBLUP"].fit
print(f"\nREML: σ²_u {fit.sigma2_u:.2f}, σ²_e {fit.sigma2_e:.2f}, {fit.iterations} Newton steps")
