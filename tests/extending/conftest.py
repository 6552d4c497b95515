import pytest


@pytest.fixture(autouse=True)
def _draw_quickly(small_figures):
    """The examples run `reduce`, and say nothing of its figures."""
