"""Input past a limit is refused, and the message states the limit."""

import pytest
from stated_problems import CSV, RUN_FILE, from_run_file, with_data, with_table

from mfabc_hpc.common import limits
from mfabc_hpc.errors import InputError

REACTION = '{equation="X ->", rate=1},'
DOUBLING = [f"parameters.a{i + 1}=a{i} + a{i}" for i in range(40)]
OVERRIDES = {
    "limit of 2,000 entries": ["model.species={" + ",".join(f"S{i}=1" for i in range(2001)) + "}"],
    "limit of 5,000 entries": [f"model.reactions=[{REACTION * 5001}]"],
    "nested more than 200 deep": ["data.observe=" + "(" * 5000 + "X" + ")" * 5000],
    "more than 100,000 terms": ["parameters.a0=k", *DOUBLING],
    "from 1 to 1,000,000": ["model.reactions.0.equation=X -> 1000001 X"],
    "at most 100 molecules": ["model.reactions.0.equation=101 X ->"],
    "between 0 and 2,147,483,647": ["model.species.X=3e9"],
}
RUN_FILES = {
    "at most 4 MiB": lambda: RUN_FILE + "#" * limits.MAX_RUN_FILE_BYTES,
    "nested too deeply": lambda: "a = " + "[" * 10_000,
    "more than 32 parts": lambda: "a." * 100_000 + "a = 1",
}
TABLES = {
    "limit of 5,000,000 rows": lambda: CSV + "\n" * limits.MAX_ROWS,
    "limit of 10,000 columns": lambda: "time,mean" + ",a" * limits.MAX_COLUMNS + "\n1,2",
    "limit of 30,000,000 entries": lambda: CSV + "," * limits.MAX_TABLE_CELLS,
    "limit of 100,000 measurements": lambda: "time,mean\n" + "1,1\n" * 100_001,
    "far too long": lambda: CSV + "1" * 10**6,
}


@pytest.mark.parametrize("message", OVERRIDES)
def test_models(tmp_path, message):
    with pytest.raises(InputError, match=message):
        from_run_file(tmp_path, overrides=OVERRIDES[message])


@pytest.mark.parametrize("message", RUN_FILES)
def test_run_files(tmp_path, message):
    with pytest.raises(InputError, match=message):
        from_run_file(tmp_path, RUN_FILES[message]())


@pytest.mark.parametrize("message", TABLES)
def test_tables(tmp_path, message):
    with pytest.raises(InputError, match=message):
        with_table(tmp_path, TABLES[message]())


def test_a_large_file(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 256 MiB"):
        with_data(file=tmp_path / "large.csv")
