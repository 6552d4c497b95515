"""Programs written against a release keep working. Add to them, but never adapt them.

Those whose names begin with `new_` use what release 1.1.0 added to release 1.0.0.
"""

import shutil
from pathlib import Path

import jobs
import pytest

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    "program",
    [
        "functions",
        pytest.param("run_file_keys", marks=pytest.mark.slow),
        pytest.param("commands", marks=pytest.mark.slow),
        pytest.param("reducing", marks=pytest.mark.slow),
        pytest.param("new_functions", marks=pytest.mark.slow),
        pytest.param("new_run_file_keys", marks=pytest.mark.slow),
        pytest.param("new_commands", marks=pytest.mark.slow),
        pytest.param("new_figures", marks=pytest.mark.slow),
    ],
)
def test_a_program_written_for_the_release_runs(program, tmp_path):
    shutil.copytree(HERE / "problems", tmp_path, dirs_exist_ok=True)
    with jobs.Job(HERE / "programs" / f"{program}.py", cwd=tmp_path) as job:
        assert job.finish().endswith("All is as released.\n")
