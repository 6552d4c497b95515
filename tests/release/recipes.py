"""How to state a problem for a release's archive, and to end its run at a chosen moment.

The recipes reach into the internals of the release that they are for, and never follow later code.
A moment is the name of a phase, and a test of its state after a block of work. At `stop` the run
gets a signal, and at `kill` it ends with no checkpoint. `kill` may also name a function to end in.
"""

import signal
from unittest.mock import patch


class Killed(BaseException):
    pass


def stated(file="birth_death", *overrides, longer=None, **sampler):
    """`longer` is the override that lengthens the run."""
    overrides = [*overrides, *(f"sampler.{key}={value}" for key, value in sampler.items())]
    return {"file": f"problems/{file}.toml", "overrides": overrides, "longer": longer}


def at_step(step):
    return "chains", lambda chains: chains.step >= step


def at_the_end(phase):
    return phase, lambda state: state.finished


def interrupting(stop=None, save=None, kill=None, only_in=""):
    """Patch the release to work in blocks of a fixed size, and to end at the given moment."""
    from mfabc_hpc.workflows.job import Job

    if isinstance(kill, str):
        return patch(f"mfabc_hpc.workflows.{kill}", side_effect=Killed)
    drive = Job.drive

    def watched(job, name, phase, store=lambda _: 0):
        advance, saves = phase.advance, [save]

        def has_come(moment):
            return moment and moment[0] == name and only_in in job.folder.name and moment[1](phase)

        def advance_a_little(_):
            if has_come(kill):
                raise Killed
            if has_come(saves[-1]):
                job.save(name, phase, store(True))
                saves.append(None)
            spent = advance(37 if name in ("population", "draws") else 1)
            if has_come(stop):
                signal.raise_signal(signal.SIGUSR1)
            return spent

        phase.advance = advance_a_little
        drive(job, name, phase, store)

    return patch.object(Job, "drive", watched)
