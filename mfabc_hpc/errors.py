"""Failures that are reported to the user as one message, with no traceback."""


class MfabcError(Exception):
    """A failure whose message says all that the user needs."""

    exit_status = 1


class InputError(MfabcError):
    """Bad input. The message names the file, the place and the cause."""

    exit_status = 2


class Stopped(MfabcError):
    """The job stopped at a checkpoint, and can be resumed."""

    exit_status = 75
