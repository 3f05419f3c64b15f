"""Plots of results and studies. They need matplotlib, and each returns its figure."""

from jaxsae._report.charts import (
    against_direct,
    cv_by_sample_size,
    estimates,
    influence,
    qq,
    simulation,
)
from jaxsae._report.maps import choropleth

__all__ = [
    "against_direct",
    "choropleth",
    "cv_by_sample_size",
    "estimates",
    "influence",
    "qq",
    "simulation",
]
