"""Progress is counted in words, and a long silence is broken by the current activity."""

import threading

from mfabc_hpc.common.activity import doing
from mfabc_hpc.runtime import progress as reporting
from mfabc_hpc.runtime.storage.status import Status


def test_one_step_is_singular(monkeypatch, capsys):
    monkeypatch.setattr(reporting, "_FIRST_GAP_SECONDS", 0)
    reporter = reporting.Reporter(True, may_draw=False)
    for done, total in [(1, 0), (2, 0), (1, 2_000)]:
        reporter.show(Status("fitting", done, total, "steps", None, None, "running"))
    lines = capsys.readouterr().err.splitlines()
    assert lines == ["fitting: 1 step", "fitting: 2 steps", "fitting: 1 of 2,000 steps"]


def test_a_silence_is_broken_on_the_standard_error_unless_quiet(monkeypatch, capsys):
    for name in ("_FIRST_GAP_SECONDS", "_SILENCE_SECONDS", "_POLL_SECONDS"):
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
