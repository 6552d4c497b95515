"""Failures that are reported to the user as one message, with no traceback.

A message names an option as its reader would write it: `--resume` in a command, and `resume=True`
in Python. `argument` and `override` give the spelling that applies.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager

_FLAGS = {"overrides": "set", "epsilons": "epsilon"}  # where the two differ
_is_command = False


class MfabcError(Exception):
    """A failure whose message says all that the user needs."""

    exit_status = 1

    def _render_traceback_(self) -> list[str]:
        """IPython shows this in place of a traceback."""
        return [f"{type(self).__name__}: {self}"]


class InputError(MfabcError):
    """Bad input. The message names the file, the place and the cause."""

    exit_status = 2


class Stopped(MfabcError):
    """The job stopped at a checkpoint, and can be resumed."""

    exit_status = 75


@contextmanager
def as_command() -> Iterator[None]:
    """Within this, messages name the command line's flags."""
    global _is_command
    before, _is_command = _is_command, True
    try:
        yield
    finally:
        _is_command = before


def spelt(*, command: str, python: str) -> str:
    """Whichever of the two wordings suits the caller."""
    return command if _is_command else python


def is_command() -> bool:
    return _is_command


def argument(name: str, value: object = None) -> str:
    """A function's argument, alone or with a value, or else the flag that stands for it."""
    flag = "--" + _FLAGS.get(name, name).replace("_", "-")
    if value is None:
        return spelt(command=flag, python=name)
    command = flag if value is True else f"{flag} {value}"
    return spelt(command=command, python=f"{name}={_literal(value)}")


def override(key: str, value: object) -> str:
    """How to set one key of the run file."""
    return spelt(command=f"--set {key}={value}", python=f'overrides={{"{key}": {_literal(value)}}}')


def how_to_resume() -> str:
    return (
        f"To go on, repeat the {spelt(command='command', python='call')} with "
        f"{argument('resume', True)}."
    )


def _literal(value: object) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else str(value)
