"""The public names of the package."""

from jaxsae import core, datasets
from jaxsae._errors import EstimationWarning, InputError
from jaxsae._estimators.design_based import (
    broad_area_ratio,
    count_synthetic,
    direct,
    domain_ratio,
    domain_regression,
    greg,
    ratio_adjusted_synthetic,
    ratio_synthetic,
    regression_synthetic,
)
from jaxsae._estimators.multiphase import multiphase
from jaxsae._estimators.unit_models import synth_a, synth_b, unit_eblup
from jaxsae._inputs.inventory import Inventory
from jaxsae._inputs.population import Population
from jaxsae._inputs.survey import Survey
from jaxsae._results.fit import Fit
from jaxsae._results.result import Result

__all__ = [
    "EstimationWarning",
    "Fit",
    "InputError",
    "Inventory",
    "Population",
    "Result",
    "Survey",
    "broad_area_ratio",
    "core",
    "count_synthetic",
    "datasets",
    "direct",
    "domain_ratio",
    "domain_regression",
    "greg",
    "multiphase",
    "ratio_adjusted_synthetic",
    "ratio_synthetic",
    "regression_synthetic",
    "synth_a",
    "synth_b",
    "unit_eblup",
]
