"""A long silence is broken by the current activity."""

import threading

from mfabc_hpc.activity import doing
from mfabc_hpc.workflows import reporting


def test_a_silence_is_broken_on_the_standard_error_unless_quiet(monkeypatch, capsys):
    for name in ("_FIRST_GAP_SECONDS", "_SILENCE_SECONDS", "_GLANCE_SECONDS"):
        monkeypatch.setattr(reporting, name, 0.001)
    asked = threading.Semaphore(0)

    def count():
        asked.release()
        return 1234

    with reporting.Reporter(False), doing("waiting", count, "events"):
        assert not asked.acquire(timeout=0.05)
    with doing("simulating", count, "events"), reporting.Reporter(True, may_draw=False):
        assert asked.acquire(timeout=60)
    out, err = capsys.readouterr()
    assert not out
    assert err.startswith("simulating: 1,234 events, ")
