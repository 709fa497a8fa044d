import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.support.fixtures"]

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder with the public data sets, which BODYHUB_DATASETS names."""
    folder = os.environ.get("BODYHUB_DATASETS")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data sets: set BODYHUB_DATASETS to their folder")
    return Path(folder).resolve()


def pytest_collection_modifyitems(items):
    """The tests that start whole systems are the longest, so they start first."""
    items.sort(key=lambda item: item.path.parent.name not in ("system", "demo"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("BODYHUB_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"Skipped, which BODYHUB_NO_SKIPS forbids: {report.longrepr}"
    return report
