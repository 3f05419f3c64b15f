import os

# Compiling is most of the tests' time, and unoptimised machine code gives the same numbers.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")

import jax
import pandas as pd
import pytest
from samples import REFERENCE


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def firms():
    return pd.read_csv(REFERENCE / "firms.csv")


@pytest.fixture
def census():
    return pd.read_csv(REFERENCE / "firms_census.csv")
