"""The format against its specification, and against the files of every released version."""

import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

import tsvdcli
from tests import reference_decoder
from tests.helpers import tree_listing
from tests.make_golden import GOLDEN, arrays
from tsvdcli.archive.reader import open_reader
from tsvdcli.bitstream.filter import Filter
from tsvdcli.bitstream.tile import decode_tile
from tsvdcli.core.threads import using_threads

ARCHIVES = sorted(path for path in GOLDEN.glob("v*/*") if path.name != "originals.tar.xz")
FEATURES_OF_1 = {
    *(f"coding {k}" for k in range(4)),
    *(f"exact {k}" for k in range(5)),
    *(f"basis {k}" for k in range(6)),
    *("escape", "wide", "fitted", "cuts", "long palette", "reshaped", "mixed"),
    *("gaps", "corrections", "avoided"),
}
FEATURES = {
    1: FEATURES_OF_1,
    2: FEATURES_OF_1 - {"coding 3", "mixed"}
    | {"coding 4", "coding 5", "signs", "parents", "filter", "gains", "unfactored"}
    | {"reflected", "paired", "transposed", "order_p"},
}
FEATURES[3] = FEATURES[2] - {"exact 1", "exact 2", "long palette"} | {
    *("coding 6", "minus", "tables", "split", "listed gaps", "shared", "equal"),
    *("predictors", "skipped", "remainders", "floor", "zeros"),
    *(f"exact {k}" for k in (5, 6, 7)),
    *(f"mapping {k}" for k in range(4)),
    *(f"string {k}" for k in range(3)),
    *(f"piece {k}" for k in range(4)),
}


def assert_decoders_agree(path):
    for name, expected in reference_decoder.decode(path).items():
        with tsvdcli.open(path, name) as lazy:
            actual = np.asarray(lazy)
        assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype)
        if actual.dtype.kind in "fc":
            finite = np.isfinite(expected)
            assert actual[~finite].tobytes() == expected[~finite].tobytes()
            peak = np.abs(expected[finite]).max(initial=0)
            rounding = 1e-12 if "fine" in Path(path).name else 4e-6
            np.testing.assert_allclose(
                actual[finite], expected[finite], rtol=0, atol=rounding * peak
            )
        elif actual.dtype.kind in "iu":  # a value at a half may round either way
            assert np.abs(actual.astype(object) - expected.astype(object)).max() <= 1
            assert np.mean(actual != expected) < 0.002
        else:
            np.testing.assert_array_equal(actual, expected)


@pytest.mark.parametrize("version", FEATURES)
def test_the_specification_decodes_the_golden_files_which_use_all_of_it(version):
    reference_decoder.features_seen.clear()
    for path in GOLDEN.glob(f"v{version}/*.tsvd"):
        assert_decoders_agree(path)
        if version > 2:
            with open_reader(path) as reader:
                ours = [b"".join(attachment()) for attachment in reader.attachments]
            assert ours == reference_decoder.attachments(path)
    assert reference_decoder.features_seen == FEATURES[version]


def test_the_specification_decodes_the_golden_files_that_were_appended_to():
    reference_decoder.features_seen.clear()
    for path in GOLDEN.glob("v4-parts/*.tsvd"):
        assert_decoders_agree(path)
        with open_reader(path) as reader:
            assert reader.manifest.version == 4
            ours = [b"".join(attachment()) for attachment in reader.attachments]
        assert ours == reference_decoder.attachments(path)
    assert reference_decoder.features_seen >= {"parts", "attachment_parts", "spans"}


def test_the_decoder_imports_none_of_the_encoder():
    script = "import sys, tsvdcli; tsvdcli.open(sys.argv[1])[...]; print(*sys.modules)"
    archive = GOLDEN / f"v{max(FEATURES)}" / "banded.npy.tsvd"
    loaded = subprocess.check_output([sys.executable, "-c", script, archive], text=True).split()
    assert "tsvdcli.bitstream.factors" in loaded
    assert [name for name in loaded if name.startswith("tsvdcli.encoder")] == []


def test_a_huge_constant_that_format_1_wrote_opens():
    scaling = bytes([0xCD, 0x08, 0]) + np.full(3, -1e34, "<f4").tobytes()  # the exponent is 1
    restored = decode_tile(b"\1" + scaling + b"\0\0", (2, 3), np.dtype("f4"))
    np.testing.assert_array_equal(restored, np.full((2, 3), -1e34, "f4"))


@pytest.mark.parametrize(
    ("name", "values", "options"), arrays(), ids=[case[0] for case in arrays()]
)
def test_the_specification_decodes_what_is_written_today(tsvd, name, values, options):
    np.save(name, values)
    tsvd("compress", f"{name}.npy", *options.split())
    assert_decoders_agree(f"{name}.npy.tsvd")


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_golden_file_restores_whole_and_within_its_bound(tsvd, archive):
    with tarfile.open(archive.with_name("originals.tar.xz")) as originals:
        originals.extractall("originals", filter="data")
    original = Path("originals", archive.stem)
    recorded = tsvd("info", archive, "--json").report
    measured = tsvd("verify", archive, original, "--json").report
    assert measured["rmse"] == pytest.approx(recorded["rmse"], rel=1e-3, abs=1e-6)

    tsvd("decompress", archive, "-o", original.name)
    if original.name == "tree":
        assert tree_listing("tree") == sorted(
            n.replace(".jpg", ".png") for n in tree_listing(original)
        )
    # What was restored is itself the same kind of input, with the values that the archive holds.
    raw = ["--shape", "4x12x18", "--dtype", "f4"] * (original.suffix == ".raw")
    options = ["--tol", 0, "--json", *raw, *["--stack"] * (original.name == "steps")]
    again = tsvd("compress", original.name, "-o", "again.tsvd", *options).report
    assert again["source_format"] == recorded["source_format"]
    for array in recorded.get("arrays", [{"name": None}]):
        before, after = (tsvdcli.open(path, array["name"]) for path in (archive, "again.tsvd"))
        with before, after:
            expected = np.asarray(before)
            if original.name == "grid":  # kept exactly, it is a flat stack without the hole
                expected = expected.reshape(-1, *expected.shape[2:])[:-1]
            np.testing.assert_array_equal(np.asarray(after), expected, strict=True)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("reach", [1, 70, 300, 2600, 19_999])
def test_the_filter_in_place_and_in_pieces_is_that_of_the_specification(
    reach, threads, monkeypatch
):
    monkeypatch.setattr("tsvdcli.bitstream.filter._PIECE", 64)
    values = np.random.default_rng(reach).normal(size=20_000)
    restoring = Filter(2000, np.array([1, reach]), np.array([[200, -30], [-150, 90]]))
    fields = reference_decoder.Fields(restoring.to_bytes())
    expected = reference_decoder.apply_filter(fields, values, 1.5)
    with using_threads(threads):
        restoring.apply(values, 1.5)
    np.testing.assert_allclose(values, expected, atol=1e-12)
