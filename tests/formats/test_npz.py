""".npz files in their variants, judged by NumPy and zipfile; and reading inside deflated data."""

import io
import pickle
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import relative_error, round_trip, smooth
from tsvdcli.formats.storage import deflated
from tsvdcli.formats.storage.placement import Placement

FIELD = smooth((24, 20, 30))
METHODS = [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA]


def as_npy(values, version=None):
    buffer = io.BytesIO()
    np.lib.format.write_array(buffer, np.asanyarray(values), version)
    return buffer.getvalue()


def there_and_back(tsvd, *options):
    return round_trip(tsvd, "a.npz", "--tol", 0.01, *options, back="b.npz")[0]


@pytest.mark.filterwarnings("ignore:Duplicate name")
@pytest.mark.parametrize("seed", range(4))
def test_any_file_is_unchanged_but_for_the_bound(tsvd, seed):
    cube = np.array(FIELD, ["<f4", ">f8"][seed % 2], order="CF"[seed // 2])
    members = [
        ("cube.npy", as_npy(2 * cube)),  # hidden by the later one
        ("notes.txt", b"kept"),
        ("folder/", b""),
        ("__MACOSX/._cube.npy", b"\0\5\26\7"),
        ("settings.npy", as_npy({"k": 2})),
        ("folder/é.npy", as_npy(FIELD[0], (2, 0))),
        ("when.npy", as_npy(np.arange(3).astype("M8[D]"))),
        ("scalar.npy", as_npy(2.5)),
        ("none.npy", as_npy(np.zeros((0, 2, 2)))),
        ("cube.npy", as_npy(cube, (2, 0)) + b"appended"),
    ]
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.comment = b"run \xff"
        for number, (name, data) in enumerate(members):
            info = zipfile.ZipInfo(name, (2001, 2, 3, 4, number, 6))
            info.comment, info.external_attr = b"note", 0o640 << 16
            archive.writestr(info, data, METHODS[(seed + number) % 4])
    report = there_and_back(tsvd, "--memory", "1M")
    assert any("settings" in line and "pickled" in line for line in report["warnings"])
    with zipfile.ZipFile("a.npz") as before, zipfile.ZipFile("b.npz") as after:
        assert after.comment == before.comment
        for old, new in zip(before.infolist(), after.infolist(), strict=True):
            for key in ("filename", "date_time", "compress_type", "comment", "external_attr"):
                assert getattr(new, key) == getattr(old, key)
        *others, last = map(after.read, after.infolist())
    assert others == [data for _, data in members[:-1]]
    assert (last[:128], last[-8:]) == (members[-1][1][:128], b"appended")
    assert 0 < relative_error(cube, np.load("b.npz")["cube"]) <= 0.01


def test_a_rule_reaches_a_matrix_and_spares_a_cube(tsvd):
    np.savez("a.npz", matrix=FIELD[0], cube=FIELD)
    there_and_back(tsvd, "--rule", "matrix:tol=0.05", "--exact", "cube")
    with np.load("b.npz") as file:
        assert 0 < relative_error(FIELD[0], file["matrix"]) <= 0.05
        np.testing.assert_array_equal(file["cube"], FIELD)


def test_a_file_packed_by_a_method_that_python_lacks_keeps_its_bytes(tsvd):
    np.savez("a.npz", cube=FIELD)
    data = bytearray(Path("a.npz").read_bytes())
    data[8] = data[data.rindex(b"PK\1\2") + 10] = 9  # Deflate64, which Windows writes
    Path("a.npz").write_bytes(data)
    assert any("method" in line for line in there_and_back(tsvd)["warnings"])
    assert Path("b.npz").read_bytes() == data


def test_a_member_with_a_wrong_checksum_is_refused(fails):
    np.savez("a.npz", cube=FIELD)
    data = bytearray(Path("a.npz").read_bytes())
    data[len(data) // 2] ^= 1
    Path("a.npz").write_bytes(data)
    assert "CRC" in fails("compress", "a.npz")


@pytest.mark.parametrize("fortran", [False, True])
def test_any_region_of_deflated_values_in_any_order(tmp_path, monkeypatch, fortran):
    for name, size in {"_PIECE": 1000, "_INPUT_PIECE": 300, "_BOOKMARK_EVERY": 5000}.items():
        monkeypatch.setattr(deflated, name, size)
    values, rng = np.where(FIELD > 0, FIELD, 0), np.random.default_rng(0)
    packed = zlib.compress(b"head" + values.tobytes("F" if fortran else "C"))
    (tmp_path / "a").write_bytes(b"before" + packed + b"after")
    body = deflated.Stretch(tmp_path / "a", 6, 6 + len(packed), deflated.ZLIB)
    read = body.reader(Placement.dense(4, values.shape, values.dtype, fortran))
    for _ in range(40):
        region = tuple(slice(*sorted(rng.integers(0, n + 1, 2).tolist())) for n in values.shape)
        np.testing.assert_array_equal(read(region), values[region])
    assert body.measure() == 4 + values.nbytes
    whole = np.s_[0:24, 0:20, 0:30]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(read))(whole), values)


OFFSET_FIELD = smooth((12, 20, 30)).astype(np.float32)


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_npz_compresses_tensors_and_keeps_the_rest(tsvd):
    rest = {"x": np.linspace(0, 1, 30), "label": np.array("é"), "t": np.zeros(2, [("λ", "f4")])}
    np.savez_compressed("a.npz", field=OFFSET_FIELD, **rest)
    report, back = round_trip(tsvd, "a.npz")
    assert [array["name"] for array in report["arrays"]] == ["field", *rest]
    with np.load(back) as file:
        assert 0 < relative_error(OFFSET_FIELD, file["field"]) <= 0.01
        for name, values in rest.items():
            np.testing.assert_array_equal(file[name], values, strict=True)
