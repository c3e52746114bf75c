import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """CI installs all that the tests need, so there a skip would hide a failure."""
    report = yield
    if report.skipped and os.environ.get("STREAMRIR_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"Skipped although STREAMRIR_NO_SKIPS is set: {report.longrepr}"
    return report
