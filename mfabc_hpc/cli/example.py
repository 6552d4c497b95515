"""Copy an example, or the batch scripts, out of the package."""

import os
from importlib.resources import files
from pathlib import Path

from mfabc_hpc.errors import InputError
from mfabc_hpc.runtime.storage.files import make_folder, write_atomically


def copy_example(name: str, folder: Path) -> list[Path]:
    """Copy an example's files into `folder`, and list them. An edited file is never replaced."""
    inputs = {file.name: file for file in files("mfabc_hpc.inputs").iterdir()}
    names = sorted(key.removesuffix(".toml") for key in inputs if key.endswith(".toml"))
    if name == "slurm":
        scripts = files("mfabc_hpc.slurm").iterdir()
        sources = [file for file in scripts if file.name.endswith((".sbatch", ".sh"))]
    elif name in names:
        own = f"{name}.toml", f"{name}.csv", f"{name}.ipynb", f"{name}-licence.md"
        sources = [inputs[key] for key in own if key in inputs]
    else:
        raise InputError(f"There is no example {name!r}. Choose from {', '.join(names)} and slurm.")
    make_folder(folder)
    contents = {folder / source.name: source.read_bytes() for source in sources}
    for path, content in contents.items():
        if os.path.lexists(path) and not (
            os.access(path, os.R_OK) and path.is_file() and path.read_bytes() == content
        ):
            raise InputError(
                f"{path}: a different file of this name is here. Choose another folder."
            )
    for path, content in contents.items():
        write_atomically(path, content, durable=False)
        if path.suffix == ".sh":
            path.chmod(0o755)
    return list(contents)
