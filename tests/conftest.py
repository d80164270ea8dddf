"""Shared fixtures: the folder of public data, and seeded property tests."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "netfield",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("netfield")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("NETFIELD_DATA")
    if not folder:
        pytest.skip("set NETFIELD_DATA to the folder of public data sets (see docs/validation.md)")
    return Path(folder).resolve()
