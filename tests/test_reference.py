"""Agreement with the values of R packages on simulated data."""

import json

import pytest
from reference_check import differences, run
from samples import REFERENCE

import jaxsae

CASES = [
    case
    for case in json.loads((REFERENCE / "cases.json").read_text())
    if hasattr(jaxsae, case["function"])
]


@pytest.mark.filterwarnings("ignore::jaxsae.EstimationWarning")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_agrees_with_r(case):
    assert differences(case, run(case, REFERENCE)) == []
