import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="only the first case of each test that is not marked slow")
    parser.addoption("--not-quick", action="store_true", help="only the tests that --quick leaves out")


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick") or config.getoption("not_quick"):
        first_cases = {(each.path, each.originalname): each for each in reversed(items)}
        quick = {each for each in first_cases.values() if not each.get_closest_marker("slow")}
        kept = quick if config.getoption("quick") else set(items) - quick
        config.hook.pytest_deselected(items=[each for each in items if each not in kept])
        items[:] = [each for each in items if each in kept]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """CI installs all that the tests need, so there a skip would hide a failure."""
    report = yield
    if report.skipped and os.environ.get("STREAMRIR_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"Skipped although STREAMRIR_NO_SKIPS is set: {report.longrepr}"
    return report
