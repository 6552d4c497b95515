import math
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from mfabc_hpc.errors import InputError
from mfabc_hpc.runtime import stopping
from mfabc_hpc.runtime.stopping import StopRequests, parse_walltime


@pytest.fixture
def clock(monkeypatch):
    """A list that holds the seconds since the process began."""
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(stopping, "_process_age", lambda: now[0])
    return now


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90", 5_400),
        ("2:30", 150),
        (" 02:00:05 ", 7_205),
        ("1-2", 93_600),
        ("1-2:03", 93_780),
        ("1-02:03:04", 93_784),
        ("UNLIMITED", math.inf),
    ],
)
def test_a_walltime_means_what_it_means_to_slurm(text, seconds):
    assert parse_walltime(text) == seconds


@pytest.mark.parametrize("text", ["", "0", "0:00", "-5", "2h", "1.5", "1:2:3:4", "٣", "9" * 5000])
def test_other_walltimes_are_refused(text):
    with pytest.raises(InputError, match=r"^walltime.*02:00:00"):
        parse_walltime(text)


@pytest.mark.parametrize(("block", "earliest"), [(0.25, 3_569), (100, 3_300)])
def test_the_stop_leaves_time_for_a_checkpoint(clock, block, earliest):
    clock[0] = 50  # Imports and reading count too.
    with StopRequests(None):  # The command has trapped the signals by now.
        requests = StopRequests(3_600)
    while requests.reason() is None:
        clock[0] += block
    assert earliest <= clock[0] <= 3_600 - 30 - block


def test_in_a_script_the_walltime_counts_from_the_call(clock):
    clock[0] = 10_000
    requests = StopRequests(60)
    assert requests.reason() is None
    clock[0] += 60
    assert requests.reason() == "the wall-time limit"


@pytest.mark.parametrize(
    ("number", "reason"),
    [(signal.SIGUSR1, "SIGUSR1"), (signal.SIGTERM, "SIGTERM"), (signal.SIGINT, "Ctrl-C")],
)
def test_a_signal_is_noted_and_then_forgotten(number, reason):
    handler = signal.getsignal(number)
    with StopRequests(None) as requests:
        assert requests.reason() is None
        signal.raise_signal(number)
        signal.raise_signal(number)
        assert requests.reason() == reason
    assert signal.getsignal(number) == handler
    assert StopRequests(None).reason() is None


def test_a_later_ctrl_c_interrupts_at_once(clock):
    with StopRequests(None):
        signal.raise_signal(signal.SIGINT)
        clock[0] += 3
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("is_mpich", [True, False])
def test_the_first_ctrl_c_says_what_mpich_does_at_a_second(monkeypatch, capfd, is_mpich):
    if is_mpich:
        monkeypatch.setenv("MPI_LOCALNRANKS", "2")
    with StopRequests(None):
        signal.raise_signal(signal.SIGINT)
    assert ("mpirun kills the job" in capfd.readouterr().err) == is_mpich


def test_a_signal_between_the_runs_of_a_sweep_is_kept():
    with StopRequests(None):
        with StopRequests(None):
            signal.raise_signal(signal.SIGUSR1)
        with StopRequests(None) as later:
            assert later.reason() == "SIGUSR1"


def test_another_thread_can_run_without_signals():
    def ask():
        with StopRequests(None) as requests:
            return requests.reason()

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(ask).result() is None
