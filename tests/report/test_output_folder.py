import hashlib
import json

import pytest

from mfabc_hpc.errors import InputError
from mfabc_hpc.report.output_folder import RECORD, publish, staging


def put(out, **texts):
    with staging(out) as staged:
        for name, text in texts.items():
            (staged / name).write_text(text)
        return publish(staged, out, {})[1]


def contents(out):
    return {path.name: path.read_text() for path in out.iterdir() if path.name != RECORD}


def test_replaces_its_own_files_and_removes_the_stale(tmp_path):
    put(tmp_path, report="old", table="old")
    assert put(tmp_path, report="new") == []
    assert contents(tmp_path) == {"report": "new"}


def test_keeps_whatever_the_user_wrote_or_edited(tmp_path):
    (tmp_path / "report").write_text("mine")
    (note,) = put(tmp_path, report="old", table="old")
    assert "kept as report.kept-1" in note
    (tmp_path / "report").write_text("edited")
    (tmp_path / "table").write_text("edited too")
    put(tmp_path, report="new")
    assert contents(tmp_path) == {
        "report": "new",
        "report.kept-1": "mine",
        "report.kept-2": "edited",
        "table": "edited too",
    }


@pytest.mark.parametrize("text", ["notes", "[]", '{"format_version": 1}'])
def test_keeps_a_record_that_is_not_its_own(tmp_path, text):
    (tmp_path / RECORD).write_text(text)
    put(tmp_path)
    assert contents(tmp_path) == {"reduction.kept-1.json": text}


def test_removes_nothing_outside_the_folder(tmp_path):
    outside = tmp_path / "data"
    outside.write_text("mine")
    put(tmp_path / "out")
    files = dict.fromkeys(["../data", str(outside)], hashlib.sha256(b"mine").hexdigest())
    (tmp_path / "out" / RECORD).write_text(json.dumps({"format_version": 1, "files": files}))
    put(tmp_path / "out")
    assert outside.read_text() == "mine"


def test_a_failure_leaves_the_last_reduction_whole(tmp_path):
    put(tmp_path, report="old")
    with pytest.raises(InputError, match="cannot write here"):
        put(tmp_path, **{"report": "new", "missing/table": "new"})
    assert contents(tmp_path) == {"report": "old"}
