"""A host whose install and home are read-only, and whose temporary folder others share."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from helpers import MIXED, mixed_book
from unprivileged import bound_by_modes

import lossflow
from lossflow import caches

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")


@pytest.fixture
def read_only_install(tmp_path):
    site = tmp_path / "site"
    shutil.copytree(Path(lossflow.__file__).parent, site / "lossflow", ignore=shutil.ignore_patterns("__pycache__"))
    folders = [path for path in site.rglob("*") if path.is_dir()]
    for folder in folders:
        folder.chmod(0o555)
    yield site
    for folder in folders:
        folder.chmod(0o755)


def test_a_simulation_a_run_and_its_report_need_no_writable_install_or_home(tmp_path, write, read_only_install):
    home = tmp_path / "home"
    home.mkdir(0o555)
    temporary = tmp_path / "tmp"
    temporary.mkdir()
    temporary.chmod(0o1777)
    environment = {"HOME": str(home), "TMPDIR": str(temporary), "PYTHONPATH": str(read_only_install)}
    environment["PATH"] = os.environ["PATH"]
    given = [write("b.csv", mixed_book(40)), "--params", write("p.yaml", MIXED), "--scenarios", "2000", "--json"]

    def command(*arguments):
        line = [*bound_by_modes(), sys.executable, "-m", "lossflow", *arguments, *given, "--engine", "gaussian"]
        done = subprocess.run(line, env=environment, capture_output=True, text=True, timeout=900)
        assert done.returncode == 0, done.stderr
        assert [line for line in done.stderr.splitlines() if not line.endswith(" ...")] == []
        return json.loads(done.stdout)

    calculated = command("calc")
    run = command("run")
    assert run["results"][0]["levels"] == calculated["levels"]
    assert "svg" in Path(run["report"]).read_text()
    assert [*home.iterdir(), *read_only_install.rglob("__pycache__")] == []
    [private] = temporary.iterdir()
    assert private.stat().st_mode & 0o777 == 0o700
    assert all(any(private.glob(kept)) for kept in ("numba/*/*.nbi", "matplotlib/font*", "prefect/prefect.db"))


def open_to_all(folder):
    folder.mkdir()
    folder.chmod(0o777)


def owned_by_another(folder):
    if os.geteuid() != 0:
        pytest.skip("Only root can give a folder away")
    folder.mkdir(0o700)
    os.chown(folder, 54321, 54321)


def linked_into_an_open_folder(folder):
    open_to_all(folder.with_name("open"))
    (folder.with_name("open") / "cache").mkdir(0o700)
    folder.symlink_to(folder.with_name("open") / "cache")


@pytest.fixture
def shared_temporary(tmp_path, monkeypatch):
    folder = tmp_path / "tmp"
    folder.mkdir()
    folder.chmod(0o1777)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    caches._fallback_root.cache_clear()
    yield folder
    caches._fallback_root.cache_clear()


@pytest.mark.parametrize("plant", [open_to_all, owned_by_another, linked_into_an_open_folder])
def test_no_cache_goes_where_another_account_could_have_been(plant, shared_temporary, write, monkeypatch):
    planted = shared_temporary / f"lossflow-{os.geteuid()}"
    plant(planted)
    monkeypatch.setenv("XDG_CACHE_HOME", str(planted))
    unwritable_source = write("not a folder", "")
    chosen = Path(caches.for_numba(str(unwritable_source), str(planted / "named by the user")))
    assert chosen.parents[1] == shared_temporary
    assert chosen.parent != planted
    assert list(planted.iterdir()) == []


def test_a_profile_in_a_home_that_cannot_be_used_still_counts(shared_temporary, write, monkeypatch):
    profiles = write("home/.prefect/profiles.toml", "")
    profiles.parent.chmod(0o777)
    monkeypatch.setattr(os, "environ", {"HOME": str(profiles.parents[1])})
    assert Path(caches.prefect_home()).is_relative_to(shared_temporary)
    assert os.environ["PREFECT_PROFILES_PATH"] == str(profiles)
