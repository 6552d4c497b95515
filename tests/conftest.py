import os
from pathlib import Path

import pytest


def pytest_runtest_setup(item):
    # Their launchers listen on every interface, so they need a network that has only loopback.
    if item.get_closest_marker("cluster") and not os.environ.get("MFABC_TEST_NAMESPACE"):
        pytest.skip("the cluster tests are run by `make test-cluster`")


@pytest.fixture(scope="session")
def external_data():
    """The folder of public data sets and test suites that the project does not carry."""
    folder = os.environ.get("MFABC_EXTERNAL_DATA")
    if not folder:
        pytest.skip("MFABC_EXTERNAL_DATA is not set")
    return Path(folder)


@pytest.fixture
def small_figures(monkeypatch):
    """Figures for print take far longer to draw."""
    from mfabc_hpc.report.figures.style import STYLE

    monkeypatch.setitem(STYLE, "savefig.dpi", 50)
