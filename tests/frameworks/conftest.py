"""The tests of `gpuboson.torch` and `gpuboson.jax`. They need both libraries, and never skip."""

import pytest


def fail_if_skipped(report):
    if report.skipped:
        report.outcome, report.longrepr = "failed", f"it may not be skipped: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return fail_if_skipped((yield))
