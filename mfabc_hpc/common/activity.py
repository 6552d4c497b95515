"""What the program is doing, for whoever shows progress. Saying it prints nothing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple


class Activity(NamedTuple):
    """Work under way. `count_done` says how many `unit`s are done, to another thread."""

    name: str
    count_done: Callable[[], int] | None = None
    unit: str = ""


_under_way: list[Activity] = []


@contextmanager
def doing(name: str, count: Callable[[], int] | None = None, unit: str = "") -> Iterator[None]:
    """Name the work that is done within this."""
    activity = Activity(name, count, unit)
    _under_way.append(activity)
    try:
        yield
    finally:
        _under_way.remove(activity)


def current_activity() -> Activity:
    """The innermost activity that is under way."""
    return [Activity("working"), *_under_way][-1]
