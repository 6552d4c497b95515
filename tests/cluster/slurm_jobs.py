"""Jobs on the Slurm that `run` starts."""

import re
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

from jobs import ROOT, proc_file, send, wait_until

SCRIPTS = ROOT / "slurm"
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL")


def output_of(*command):
    return subprocess.check_output([str(word) for word in command], text=True, timeout=120)


def submit(script, *arguments, options=()):
    name = output_of("sbatch", "--parsable", *options, SCRIPTS / script, *arguments)
    return SlurmJob(name.strip())


class SlurmJob:
    def __init__(self, name):
        self.name = name

    def __getitem__(self, field):
        record = output_of("scontrol", "show", "job", self.name)
        return re.search(rf"\b{field}=(.*?)(?: \S+=|\s*$)", record, re.MULTILINE)[1]

    @property
    def log(self):
        return Path(self["StdOut"]).read_text()

    def update(self, *settings):
        output_of("scontrol", "update", f"JobId={self.name}", *settings)

    @contextmanager
    def held(self, once):
        """Suspend the ranks once a file appears, so that they cannot finish before a test acts."""
        marks = {f"SLURM_JOB_ID={self['JobId']}", f"SLURM_SUBMIT_DIR={Path.cwd()}"}
        self.wait_until(once.exists)
        pids = [int(path.name) for path in Path("/proc").glob("[0-9]*")]
        ranks = [pid for pid in pids if marks | {"SLURM_STEP_ID=0"} <= environment_of(pid)]
        assert len(ranks) == int(self["NumTasks"])
        send(signal.SIGSTOP, ranks)
        try:
            yield ranks
        finally:
            send(signal.SIGCONT, ranks)

    def wait_until(self, condition):
        wait_until(lambda: condition() or self["JobState"] in ENDED, pause=0.1)
        assert condition(), f"The job ended too soon:\n{self.log}"

    def wait_for_requeue(self):
        self.wait_until(lambda: (self["JobState"], self["Restarts"]) == ("PENDING", "1"))

    def release(self):
        """Slurm holds a requeued job for two minutes. Nodes refuse one that is back at once."""
        self.update("StartTime=now+3")

    def finish(self, state="COMPLETED"):
        wait_until(lambda: self["JobState"] in ENDED, pause=0.2)
        assert self["JobState"] == state, f"{self['JobState']}:\n{self.log}"


def environment_of(pid):
    return set(proc_file(pid, "environ").split("\0"))


def wait_for_sigusr1(suspended):
    def has_come(pid):
        pending = re.search(r"ShdPnd:\s*(\w+)", proc_file(pid, "status"))[1]
        return int(pending, 16) >> (signal.SIGUSR1 - 1) & 1

    wait_until(lambda: all(map(has_come, suspended)), pause=0.1)
