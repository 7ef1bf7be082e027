"""A wheel, an sdist and a git URL each install outside the checkout, and run."""

import os
import shutil
import sys
from pathlib import Path

import pytest

from support import ROOT, call, module, mpirun

pytestmark = [pytest.mark.system, pytest.mark.timeout(600)]


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """The tracked files as they are now, in a repository of their own."""
    home = tmp_path_factory.mktemp("package")
    for name in call(["git", "-C", str(ROOT), "ls-files"]).stdout.splitlines():
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, home / name)
    for words in (
        "init -q",
        "add .",
        "-c user.name=test -c user.email=test@localhost commit -qm test",
    ):
        call(["git", *words.split()], cwd=home)
    call([sys.executable, "-m", "build"], cwd=home, limit=400)
    return {
        "wheel": next(home.glob("dist/*.whl")),
        "sdist": next(home.glob("dist/*.tar.gz")),
        "git": f"git+{home.as_uri()}",
    }


@pytest.mark.parametrize("kind", ["wheel", "sdist", "git"])
def test_it_installs_and_runs(sources, kind):
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", "site"]
    call([*install, str(sources[kind])], limit=400)
    env = os.environ | {"PYTHONPATH": "site"}
    where = "import dprr_mpi.kernels.shard as kernels; print(kernels.__file__)"
    assert call([sys.executable, "-c", where], env=env).stdout.startswith(
        str(Path("site").resolve())
    )
    assert (
        "objective"
        in call(mpirun(10) + module("run", "--topology paper --epochs 3"), env=env).stdout
    )
