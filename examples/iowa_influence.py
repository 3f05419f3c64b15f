"""Which of the 37 Iowa segments moves the county estimates of corn most?"""

import jaxsae

segments, counties = jaxsae.datasets.iowa_crops()
population = jaxsae.Population.from_means(counties, domain="county", size="segments")
model = "corn ~ corn_pixels + soybean_pixels"
result = jaxsae.unit_eblup(model, jaxsae.Survey(segments), population)

# A segment's effect on a county: the derivative of the estimate times the segment's residual.
effects = jaxsae.influential(result, top=len(segments))
overall = effects["effect"].abs().groupby(effects["unit"]).sum().nlargest(3)
print("Segments by their total effect on the 12 county estimates, in hectares:\n")
print(segments.loc[overall.index].assign(effect=overall.round(1)).to_string())

first = overall.index[0]
without = jaxsae.unit_eblup(model, jaxsae.Survey(segments.drop(first)), population)
print(
    f"\nWithout segment {first}, σ²_e falls from {result.fit.sigma2_e:.0f} to {without.fit.sigma2_e:.0f}."
)
