"""How far a run or a sweep has come. This reads small files only, and takes no lock."""

import math
import os
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from mfabc_hpc.common.wording import counted
from mfabc_hpc.errors import InputError
from mfabc_hpc.report.tables import Table
from mfabc_hpc.runtime.progress import duration, work_done
from mfabc_hpc.runtime.storage.files import CHAINS, LOCK, PLAN, SUMMARY, holds_run
from mfabc_hpc.runtime.storage.loading import SweepTask, load_plan
from mfabc_hpc.runtime.storage.lock import is_locked
from mfabc_hpc.runtime.storage.status import Status, last_report_time, load_status

SILENCE_SECONDS = 60.0
ADVICE = {
    "stopped": "To continue it, repeat its command with --resume.",
    "killed": "To continue it, repeat its command with --resume.",
    "failed": "Mend the cause, then use --resume or, if the problem has changed, a new folder.",
}


class _RunText(NamedTuple):
    """Texts that describe one run, empty where they do not apply."""

    state: str
    progress: str = ""
    acceptance: str = ""
    time_left: str = ""
    remark: str = ""


def status(folder: str | os.PathLike[str]) -> str:
    """A short report on the run or the sweep in `folder`."""
    folder = Path(folder)
    if not os.path.isdir(folder):  # noqa: PTH112 (never raises)
        raise InputError(f"{folder}: there is no such folder. Has the job begun?")
    tasks = load_plan(folder)
    if tasks is not None:
        return _sweep_report(folder, tasks)
    text = _describe(folder)
    if text.state == "not begun" and not os.path.lexists(folder / LOCK):
        raise InputError(f"{folder}: there is no run or sweep here (no {CHAINS} and no {PLAN}).")
    return _run_report(folder, text)


def _run_report(folder: Path, text: _RunText) -> str:
    details = {
        "Progress": text.progress,
        "Acceptance": text.acceptance,
        "Time left": text.time_left,
        "Note": text.remark,
    }
    lines = [f"{folder}: {text.state}"]
    lines += [f"  {label:<12}{detail}" for label, detail in details.items() if detail]
    if text.state in ADVICE and "--resume" not in text.remark:
        lines.append(ADVICE[text.state])
    return "\n".join(lines)


def _sweep_report(folder: Path, tasks: list[SweepTask]) -> str:
    texts = {task.name: _describe(folder / task.name) for task in tasks}
    states = Counter(text.state for text in texts.values())
    tally = ", ".join(f"{count} {state}" for state, count in states.items())
    title = f"{folder}: a sweep of {counted(len(tasks), 'run')}: {tally}"
    header = ["Run", "State", "Progress", "Acceptance", "Time left", "Note"]
    rows = [[name, *line] for name, line in texts.items()]
    lines = [Table(title, header, rows, text_columns=len(header)).text()]
    if "running" not in states and set(states) != {"finished"}:
        lines.append("No job is at work on it. To continue it, repeat its command with --resume.")
    return "\n".join(lines)


def _describe(folder: Path) -> _RunText:
    # Ask on both sides of the reading, so that a job that begins or ends is not taken for dead.
    was_live = is_locked(folder)
    progress = load_status(folder)
    is_live = was_live or is_locked(folder)
    if progress is None:
        if is_live:
            return _RunText("running", "starting")
        if os.path.lexists(folder / SUMMARY):
            return _RunText("finished")
        return _RunText("killed" if holds_run(folder) else "not begun")

    state: str = progress.state
    remark = " ".join(progress.message.split())
    silence = time.time() - (last_report_time(folder) or time.time())
    if state == "running" and (not is_live or silence > SILENCE_SECONDS):
        state = "running" if is_live else "killed"
        remark = f"last heard from {duration(max(0, silence))} ago"
    has_time_left = state != "finished" and _is_known(progress.seconds_left)
    return _RunText(
        state,
        _progress_text(progress),
        f"{progress.acceptance:.1%}" if _is_known(progress.acceptance) else "",
        f"about {duration(max(0, progress.seconds_left or 0))}" if has_time_left else "",
        remark,
    )


def _progress_text(progress: Status) -> str:
    text = f"{progress.phase}, {work_done(progress.done, progress.unit, progress.total)}"
    if progress.total > 0:
        return f"{text} ({100 * progress.done // progress.total}%)"
    if progress.state == "finished":  # with no total, its last phase would read as under way
        return ""
    return text if progress.done else progress.phase


def _is_known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)
