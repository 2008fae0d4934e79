"""The cache of compiled loops is never stale, and never needed."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from projmcml_xr.numerics import compiled

FOLDER = Path(compiled.__file__).parent
LOOPS = """
from .caching import loop
from .other import STEP

@loop
def inner(x):
    return x + STEP

@loop
def outer(values):
    return inner(values[0])
"""
CALL = "import numpy as np; from loops.own import outer; print(outer(np.ones(1)), outer(np.ones(1, int)))"


@pytest.fixture
def run(tmp_path):
    """Calls a loop, in a new process, that takes in a constant from a second file."""
    (tmp_path / "loops").mkdir()
    shutil.copy(FOLDER / "caching.py", tmp_path / "loops")
    (tmp_path / "loops" / "own.py").write_text(LOOPS)
    (tmp_path / "loops" / "other.py").write_text("STEP = 1")

    def run(first="", **settings):
        environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA")}
        command = [sys.executable, "-B", "-c", f"{first}\n{CALL}"]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment | settings, capture_output=True, text=True
        )
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout

    return run


def test_the_cache_is_used_until_any_file_changes_or_it_is_damaged(run, tmp_path):
    assert run() == "2.0 2\n"
    assert len(list(tmp_path.rglob("*.nbi"))) == 2  # so that no two kinds of call race for one index
    assert run(NUMBA_DEBUG_CACHE="1").count("data loaded") == 2
    (tmp_path / "loops" / "other.py").write_text("STEP = 5")
    assert run() == "6.0 6\n"
    for path in tmp_path.rglob("*.nb?"):
        os.truncate(path, 10)
    assert run() == "6.0 6\n"


@pytest.mark.skipif(sys.platform != "linux", reason="needs its limits and its place for caches")
def test_loops_run_on_a_full_disk_and_with_no_folder_to_write_to(run, tmp_path):
    assert run("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))") == "2.0 2\n"
    shutil.rmtree(tmp_path / "loops" / "__pycache__")
    (blocked := tmp_path / "loops" / "__pycache__").touch()
    assert run(HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == "2.0 2\n"
    assert not list(tmp_path.rglob("*.nb?"))


def test_loops_take_in_no_code_from_outside_their_folder():
    outside = {
        alias.name
        for path in FOLDER.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.level > 1
        for alias in node.names
    }
    assert outside == {"Array"}
