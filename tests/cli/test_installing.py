"""An installed package runs an example with no checkout in sight."""

import os
import subprocess
import sys

import jobs
import pytest


def call(*words, **options):
    words = [str(word) for word in words]
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_runs_an_example(tmp_path, source):
    if not (jobs.ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    package, site = f"git+{jobs.ROOT.as_uri()}", tmp_path / "site"
    if source == "wheel":
        call("git", "clone", "--quiet", jobs.ROOT, tmp_path / "clone")
        call(sys.executable, "-m", "build", "--outdir", tmp_path, tmp_path / "clone")
        (package,) = tmp_path.glob("*.whl")
    call(sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", site, package)

    installed = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = call(
        sys.executable, "-c", "import mfabc_hpc.inputs as m; print(m.__file__)", **installed
    )
    assert where.startswith(str(site))
    assert (site / "mfabc_hpc" / "py.typed").exists()
    command = site / "bin" / "mfabc"
    assert ".sbatch" in call(command, "example", "slurm", ".", **installed)
    call(command, "example", "birth_death", ".", **installed)
    options = jobs.sampler(steps=500, epsilon=1)
    assert "lambda" in call(
        command, "run", "birth_death.toml", "--out", "out", *options, **installed
    )
    assert "report.html" in call(command, "reduce", "out", **installed)
