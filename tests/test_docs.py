"""The commands and code in the docs run as printed."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import zarr

from tests.helpers import ROOT, relative_error, tree_listing

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PINES = ROOT / "sample_data/pines_crop.npy"


@pytest.fixture(autouse=True)
def samples(tsvd):
    Path("sample_data").symlink_to(ROOT / "sample_data")


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert found
    return found


def run_python(page):
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    return names


def test_the_readmes_commands(tsvd):
    lines = "".join(blocks("README.md", "sh")).splitlines()
    runs = [tsvd(*shlex.split(line)[1:]) for line in lines]
    assert not any("warning" in run.err for run in runs)
    assert relative_error(np.load(PINES), np.load("pines.npy")) <= 0.02
    assert tree_listing("shapes") == tree_listing(ROOT / "sample_data/shapes")
    assert "Worst frame" in Path("shapes.html").read_text()
    labels = [
        re.findall(r"^│ (\w[\w ]*?) +│", text, re.MULTILINE)
        for text in (runs[0].err, *blocks("README.md", "text"))
    ]
    assert labels[0] == labels[1] != []


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_python_examples(page):
    names = run_python(page)
    assert relative_error(names["X"], names["restored"]) <= 0.02


@pytest.mark.parametrize("transform", ["fft", "dct"])
def test_numpy_alone_rebuilds_plain_factors(tsvd, transform):
    tsvd("compress", PINES, "--tol", 0.02, "-o", "factors.npz", "--transform", transform)
    assert relative_error(np.load(PINES), run_python("docs/method.md")["X"]) <= 0.02


def test_the_zarr_example():
    original = run_python("docs/pipelines.md")["X"].astype(int)
    for store in ("a.zarr", "b.zarr"):
        assert 0 < np.abs(zarr.open_array(store)[...] - original).max() <= 20


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
