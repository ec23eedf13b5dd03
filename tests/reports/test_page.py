"""Spectra and report files."""

import csv
import json
import os
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image

from tests.algebra.test_decompose import least_errors
from tests.helpers import picture, smooth
from tests.reports.altered import info_with

FIELD = smooth((20, 40, 50), noise=0.03).astype(np.float32)
AWKWARD = ["<b>x<.npy", "[red]y.npy", "=1+1.npy", "\x1b[31mz.npy", "é.npy"]


LONG_NAME = "forecast/surface_downwelling_shortwave_flux_in_air"


@pytest.fixture
def several(tsvd):
    with h5py.File("a.h5", "w") as file:
        file["noise"] = np.random.default_rng(0).normal(size=(3, 30, 30))
        file[LONG_NAME], file["photo"], file["pose"] = FIELD, smooth((300, 300)), FIELD[:1, :3, :3]


def test_a_long_list_of_arrays_is_cut_short_and_still_adds_up(tsvd):
    np.savez("a.npz", **{f"x{k}": FIELD[:1, :k] for k in range(1, 41)})
    table = tsvd("compress", "a.npz", "--tol", 0).err.split("╯")[1]
    *parts, total = (
        int(n.replace(",", "")) for n in re.findall(r" ([\d,]+)$", table, re.MULTILINE)
    )
    assert ("10 more" in table, sum(parts)) == (True, total)
    assert len(re.findall(r"^ x\d+ ", tsvd("info", "a.npz.tsvd").out, re.MULTILINE)) == 40


def test_the_method_shows_only_when_asked_for(tsvd):
    np.save("a.npy", FIELD)
    words = "Axis bases", "as rows"
    plain, verbose = (tsvd("compress", "a.npy", "-f", "--tol", 0.1, *v).err for v in ([], ["-v"]))
    assert not any(word in plain for word in words)
    assert all(w in text for w in words for text in (verbose, tsvd("info", "a.npy.tsvd").out))
    fast = tsvd("compress", "a.npy", "-f", "--tol", 0.1, "--effort", "fast").err
    assert "estimated" in fast
    assert "estimated" not in plain
    assert tsvd("info", "a.npy.tsvd", "--json").report["tubal_rank_is_estimate"]


@pytest.mark.parametrize(
    ("ranks", "whole", "words"),
    [
        ([30, 30], 2, "whole slices, rounded"),
        ([10, 30], 1, "t-SVD factors in 1 of 2 slices, the others whole"),
    ],
)
def test_only_factors_are_called_factors(tsvd, ranks, whole, words):
    np.save("a.npy", FIELD)
    tsvd("compress", "a.npy", "--tol", 0.1)
    stored = {"stored_ranks": ranks, "slices_multiplied_out": whole}
    assert info_with("a.npy.tsvd", **stored)["Stored as"].startswith(words)


def test_the_rows_name_every_array_and_add_up_to_the_archive(tsvd, several, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    shown = tsvd("compress", "a.h5", "--tol", 0.1).err
    sizes = [os.path.getsize(name) for name in ("a.h5", "a.h5.tsvd")]
    shown = shown.partition("tsvd: a.h5: warning")[0]  # in a log, a warning is one line
    for text in (shown, tsvd("info", "a.h5.tsvd").out):
        assert "{:,} bytes on disk → {:,}".format(*sizes) in text
        assert f"{sizes[0] / sizes[1]:.2f}× smaller" in text
        assert max(map(len, text.splitlines())) <= 80
    box, table = shown.split("╯")
    assert re.search(rf"Main array +│ {LONG_NAME}", box)
    assert re.search(r"pose .*exact: too small", table)
    assert re.search(r"photo +300×300 +exact: \w", table)
    assert LONG_NAME in table.split()
    *parts, total = (
        int(n.replace(",", "")) for n in re.findall(r" ([\d,]+)$", table, re.MULTILINE)
    )
    assert sum(parts) == total == sizes[1]


def test_the_worst_frame_of_a_folder_is_named_by_its_file(tsvd):
    Path("in").mkdir()
    frames = picture((8, 40, 50))
    frames[5] += np.random.default_rng(0).integers(0, 12, (40, 50), "u1")
    for number, frame in enumerate(frames):
        Image.fromarray(frame).save(f"in/<{number}>.png")
    tsvd("compress", "in", "--tol", 0.03, "--report", "r.html")
    assert "Worst frame &lt;5&gt;.png:" in Path("r.html").read_text()


def test_a_spectrum_foretells_ranks_and_sizes_and_writes_nothing(tsvd):
    np.save("a.npy", FIELD)
    options = "--reshape", "40x50x20", "--tol", "10%", "--tol", 0.003
    rows = tsvd("spectrum", "a.npy", "--json", *options).report["spectrum"]
    text = tsvd("spectrum", "a.npy", *options).out
    assert list(Path().iterdir()) == [Path("a.npy")]
    assert all(words in text for words in ("Estimated bytes", "tubal rank", "***"))
    errors = least_errors(np.moveaxis(FIELD, 0, 2))
    for row, tol in zip(rows, [0.1, 0.003], strict=True):
        size = tsvd("compress", "a.npy", "-f", "--json", *options[:2], "--tol", tol).report[
            "output_bytes"
        ]
        assert row["tubal_rank"] == np.count_nonzero(errors > tol)
        assert row["estimated_bytes"] == pytest.approx(size, rel=0.1)


def test_names_stay_text_in_the_terminal_and_the_spreadsheet(tsvd):
    for name in AWKWARD:
        np.save(name, FIELD[:2])
    shown = tsvd("compress", *AWKWARD, "missing.npy", "--report", "r.csv", status=1).err
    shown += tsvd("info", "[red]y.npy.tsvd").out
    assert "\x1b" not in shown
    assert shown.count("[red]y.npy.tsvd") == 2
    with open("r.csv", encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    expected = ["<b>x<.npy", "[red]y.npy", "'=1+1.npy", "\\x1b[31mz.npy", "é.npy", "missing.npy"]
    assert [row["input"] for row in rows] == expected
    assert [bool(row["error"]) for row in rows] == [False] * 5 + [True]
    assert 0 < float(rows[0]["relative_error"]) <= 0.01


def test_a_json_report_matches_stdout_and_replaces_nothing(tsvd, fails):
    np.save("a.npy", FIELD)
    report = tsvd("compress", "a.npy", "--json", "--report", "r.json").report
    assert json.loads(Path("r.json").read_text()) == report
    assert "r.json exists" in fails("compress", "a.npy", "-o", "b.tsvd", "--report", "r.json")


@pytest.mark.parametrize(
    "values",
    [
        picture((3, 20, 30, 3)),
        FIELD[0],
        FIELD[0, 0],
        np.where(FIELD > 0.3, np.nan, FIELD * 1j),
        FIELD.astype(float) * 1e300,
        np.zeros((3, 4, 5)),
    ],
    ids=["colour", "matrix", "line", "complex with gaps", "huge", "zeros"],
)
def test_every_kind_of_array_gets_a_page(tsvd, values):
    np.save("a.npy", values)
    tsvd("compress", "a.npy", "--report", "c.html", "--memory", "1M")
    tsvd("verify", "a.npy.tsvd", "a.npy", "--report", "v.html")
    tsvd("spectrum", "a.npy", "--tol", 0.1, "--report", "s.html")
    assert all("Worst frame" in Path(name).read_text() for name in ("c.html", "v.html"))
    assert "Error against tubal rank" in Path("s.html").read_text()


def test_the_page_in_a_browser(tsvd, several):
    browser_path = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    if not browser_path:
        pytest.skip("needs Chromium or Chrome on the PATH")
    from playwright.sync_api import sync_playwright

    values = FIELD / 10
    values[13] += np.random.default_rng(0).normal(0, 0.02, values[13].shape).astype(np.float32)
    Path("<b>x<").mkdir()
    np.save("<b>x</b>.npy", values)
    tsvd("compress", "<b>x</b>.npy", "--tol", 0.15, "--report", "r.html")
    tsvd("compress", "a.h5", "--rule", "forecast:tol=0.1,per=0", "--report", "s.html")
    with sync_playwright() as driver:
        flags = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
        page = driver.chromium.launch(executable_path=browser_path, args=flags).new_page()
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(Path("r.html").resolve().as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [page.url]
        assert page.locator("h2").inner_text().startswith("<b>x</b>.npy")
        assert page.locator("b").count() == 0
        assert page.locator(".frame p").first.inner_text().startswith("Worst frame [13, :, :]")
        assert page.locator("svg").count() == page.locator("figcaption .hint").count() >= 2
        assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [50] * 12
        for width in (1300, 340):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width

        page.goto(Path("s.html").resolve().as_uri())
        titles = page.locator("figcaption strong").all_inner_texts()
        assert {"Error by array", "Error by index of axis 0"} <= set(titles)
        edges = "cells => cells.map(cell => cell.getBoundingClientRect().right)"
        assert 0 < max(page.locator("td").evaluate_all(edges)) <= 340


@pytest.mark.parametrize(("effort", "is_estimate"), [("default", True), ("best", False)])
def test_a_large_tile_records_whether_its_own_rank_is_an_estimate(tsvd, effort, is_estimate):
    np.save("a.npy", np.random.default_rng(0).normal(size=(40, 60, 60)).cumsum(0).cumsum(1))
    said = tsvd("compress", "a.npy", "--tol", 0.1, "--effort", effort).err
    assert tsvd("info", "a.npy.tsvd", "--json").report["tubal_rank_is_estimate"] == is_estimate
    assert "estimated" not in said  # the whole tensor's rank leads, and is exact
