"""What the program is doing, for whoever shows progress. Saying it prints nothing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple


class Activity(NamedTuple):
    """`tally` says how many of the `unit` are done. It is called from another thread."""

    name: str
    tally: Callable[[], int] | None = None
    unit: str = ""


_under_way: list[Activity] = []


@contextmanager
def doing(name: str, tally: Callable[[], int] | None = None, unit: str = "") -> Iterator[None]:
    activity = Activity(name, tally, unit)
    _under_way.append(activity)
    try:
        yield
    finally:
        _under_way.remove(activity)


def current_activity() -> Activity:
    """The innermost one."""
    return [Activity("working"), *_under_way][-1]
