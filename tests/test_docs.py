"""The manual's examples run, and its links and flags exist."""

import re
import sys
from pathlib import Path

import pytest

from dprr_mpi.settings import OPTIONS, flag
from dprr_mpi.topology.catalogue import make_schedule
from support import ROOT, call, mpirun, simulate

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(language):
    pattern = re.compile(f"^```{language}\n(.*?)^```", re.DOTALL | re.MULTILINE)
    return [block for page in PAGES for block in pattern.findall(page.read_text())]


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, id=str(k), marks=[pytest.mark.launches] * ("mpi4py" in code))
        for k, code in enumerate(blocks("python"))
    ],
)
def test_python_examples_are_short_and_run(code):
    assert code.count("\n") < 30
    assert "assert" in code
    Path("example.py").write_text(code)
    call([*(mpirun(4) if "mpi4py" in code else ()), sys.executable, "example.py"])


def test_the_config_and_schedule_examples_load():
    Path("c.toml").write_text(*blocks("toml"))
    Path("s.json").write_text(*blocks("json"))
    assert simulate("--config c.toml").info["flags"]["penalty"] == "elastic-net"
    assert make_schedule("s.json", 3).period == 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            titles = re.findall("^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [title.lower().replace(" ", "-") for title in titles]


def test_every_flag_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    assert [name for name in map(flag, OPTIONS) if name not in manual] == []
