"""MATLAB 5 to 7 files in their variants, judged by SciPy."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import tsvdcli
from tests.helpers import kept_reasons, relative_error, round_trip, smooth
from tsvdcli.core.selection import Selection
from tsvdcli.formats import mat

FIELD = smooth((12, 20, 30))
BY_MATLAB = [
    path
    for path in sorted(Path(scipy.io.matlab.__file__).parent.glob("tests/data/test*_[5-8]*.mat"))
    if scipy.io.matlab.matfile_version(path) == (1, 0)
]


def there_and_back(tsvd, *options):
    return round_trip(tsvd, "a.mat", "--tol", 0.01, *options, back="b.mat")[0]


def inflated(name):
    """The file's elements, with the deflated ones opened."""
    data, at, elements = Path(name).read_bytes(), 128, []
    while at < len(data):
        kind, size = struct.unpack_from("<II" if data[126:128] == b"IM" else ">II", data, at)
        element, at = data[at : at + 8 + size], at + 8 + size
        elements.append((kind, zlib.decompress(element[8:]) if kind == 15 else element))
    return elements


def by_hand(name, parts, order="<", flags=6):
    """A variable of class double with its values stored in the types of `parts`, as MATLAB does."""

    def field(kind, data):
        return struct.pack(order + "II", kind, len(data)) + data + bytes(-len(data) % 8)

    kinds = {"u1": 2, "i2": 3, "f8": 9}
    body = field(6, struct.pack(order + "II", flags | 0x800 * (len(parts) == 2), 0))
    body += field(5, np.array(parts[0].shape, order + "i4").tobytes()) + field(1, name)
    for part in parts:
        code = part.dtype.str[1:]
        body += field(kinds[code], part.astype(order + code).tobytes("F"))
    return field(14, body)


def save(*elements, order="<"):
    mark = b"\0\1IM" if order == "<" else b"\1\0MI"
    Path("a.mat").write_bytes(b"MATLAB 5.0".ljust(116) + bytes(8) + mark + b"".join(elements))


@pytest.mark.skipif(not BY_MATLAB, reason="SciPy came without its test data")
def test_files_that_matlab_wrote_keep_their_bytes_and_are_read_as_scipy_reads_them(tsvd):
    for path in BY_MATLAB:
        source, expected = mat.read(path, Selection(rules=[("*", True)])), scipy.io.loadmat(path)
        assert not any("byte for byte" in line for line in source.warnings)
        for variable in source.variables:
            if "/" not in variable.name:
                values = variable.read()
                np.testing.assert_array_equal(values, expected[variable.name])
        Path("a.mat").write_bytes(path.read_bytes())
        there_and_back(tsvd, "--tol", 0)
        assert inflated("b.mat") == inflated(path)


@pytest.mark.parametrize("seed", range(4))
def test_any_file_is_unchanged_but_for_the_bound(tsvd, seed):
    rng = np.random.default_rng(seed)
    types = rng.permutation(["f8", "f4", "c8", "c16", "i2", "u2", "i4", "i8"])[:3]
    cubes = {
        name: ((3000 + 2000 * FIELD) * (1 + 1j if code[0] == "c" else 1)).astype(code)
        for name, code in zip(["a.b", "9 lives", "é"], types, strict=True)
    }
    rest = {"s": {"cube": FIELD, "n": 2}, "m": FIELD[0], "e": np.zeros((0, 3, 2)), "b": FIELD > 0}
    rest |= {"one": np.int16(7), "text": "run", "sparse": scipy.sparse.eye(3)}
    scipy.io.savemat("a.mat", rest | cubes, do_compression=seed % 2)
    there_and_back(tsvd, *["--memory", "1M"] * (seed // 2))
    assert scipy.io.whosmat("b.mat") == scipy.io.whosmat("a.mat")
    assert inflated("b.mat")[: len(rest)] == inflated("a.mat")[: len(rest)]
    after = scipy.io.loadmat("b.mat")
    for name, cube in cubes.items():
        assert after[name].dtype == cube.dtype
        assert 0 < relative_error(cube, after[name]) <= 0.01


@pytest.mark.parametrize("order", "<>")
def test_whole_numbers_that_matlab_stored_in_narrow_types(tsvd, order):
    real, imaginary = (128 + 100 * FIELD[:11, :19, :29]).astype("u1"), (900 * FIELD[1:, 1:, 1:])
    parts = [real, imaginary.astype("i2")]
    save(by_hand(b"x", parts[:1], order), by_hand(b"z", parts, order), order=order)
    there_and_back(tsvd)
    before, after = scipy.io.loadmat("a.mat"), scipy.io.loadmat("b.mat")
    assert scipy.io.whosmat("b.mat") == scipy.io.whosmat("a.mat")
    for name in "xz":
        assert after[name].dtype.name == before[name].dtype.name
        assert 0 < relative_error(before[name], after[name]) <= 0.01


@pytest.mark.parametrize("deflated", [False, True])
@pytest.mark.parametrize(
    "options", [("--rule", "*cube:tol=0.01"), ("--dataset", "s", "--rule", "*/cube:tol=0.01")]
)
def test_cubes_inside_structs_and_cells_are_compressed_when_asked_for(tsvd, deflated, options):
    runs = np.array([("a", FIELD), ("b", FIELD * 1j)], [("name", object), ("cube", object)])
    cell = np.array(["text", {"cube": 2 * FIELD}], object)
    scipy.io.savemat(
        "a.mat", {"s": {"runs": runs, "cell": cell, "m": FIELD[0]}}, do_compression=deflated
    )
    reasons = kept_reasons(there_and_back(tsvd))
    assert all("struct" in reasons[f"s/{name}/cube"] for name in ("runs/1", "runs/2", "cell/2"))
    there_and_back(tsvd, *options)
    after = scipy.io.loadmat("b.mat", simplify_cells=True)["s"]
    assert ([run["name"] for run in after["runs"]], after["cell"][0]) == (["a", "b"], "text")
    np.testing.assert_array_equal(after["m"], FIELD[0])
    cubes = [run["cube"] for run in after["runs"]] + [after["cell"][1].cube]
    for cube, factor in zip(cubes, [1, 1j, 2], strict=True):
        assert 0 < relative_error(factor * FIELD, cube) <= 0.01


def test_what_is_not_taken_apart_keeps_its_bytes(tsvd):
    shorts = (900 * FIELD).astype("i2")
    kept = [
        by_hand(b"x", [2 * FIELD]),  # hidden by the later one
        by_hand(b"integers", [shorts, shorts], flags=10),
        by_hand(b"shared", [FIELD], flags=6 | 0x400),
    ]
    save(*kept, by_hand(b"x", [FIELD]), b"\0\0\0")
    warnings = " ".join(there_and_back(tsvd)["warnings"])
    restored = Path("b.mat").read_bytes()
    assert restored[128:].startswith(b"".join(kept))
    assert len(restored) == Path("a.mat").stat().st_size
    assert "complex integers" in warnings
    last = np.frombuffer(restored[-3 - FIELD.nbytes : -3]).reshape(FIELD.shape, order="F")
    assert 0 < relative_error(FIELD, last) <= 0.01


def test_a_damaged_deflated_variable_is_refused(fails):
    scipy.io.savemat("a.mat", {"x": FIELD}, do_compression=True)
    data = bytearray(Path("a.mat").read_bytes())
    data[-1] ^= 1
    Path("a.mat").write_bytes(data)
    assert "a.mat" in fails("compress", "a.mat")


def test_names_that_matlab_would_spell_alike_stay_apart_in_a_new_file(tsvd):
    np.savez("a.npz", **{"a-b": [1], "a b": [2]})
    tsvd("compress", "a.npz")
    tsvd("decompress", "a.npz.tsvd", "-o", "b.mat")
    found = scipy.io.loadmat("b.mat")
    assert (found["a_b"].item(), found["a_b_"].item()) == (1, 2)


@pytest.mark.parametrize("deflated", [False, True])
def test_kept_arrays_are_read_in_place(tsvd, deflated):
    inner = {"cube": FIELD * 1j, "mask": FIELD > 0, "name": "é1"}
    scipy.io.savemat("a.mat", {"x": FIELD, "s": inner}, do_compression=deflated)
    tsvd("compress", "a.mat")
    for name, values in (inner | {"name": [["é", "1"]]}).items():
        with tsvdcli.open("a.mat.tsvd", f"s/{name}") as lazy:
            np.testing.assert_array_equal(lazy[...], values, strict=True)


def test_a_crowded_cell_is_listed_as_one_and_its_cube_is_found(tsvd):
    cell = np.empty(1500, object)
    cell[:] = list(np.arange(1500.0))
    cell[1200] = FIELD
    scipy.io.savemat("a.mat", {"c": cell}, do_compression=True)
    assert list(kept_reasons(there_and_back(tsvd))) == ["c", "c/1201"]
    there_and_back(tsvd, "--rule", "c:tol=0.01")
    after = scipy.io.loadmat("b.mat", squeeze_me=True)["c"]
    assert 0 < relative_error(FIELD, after[1200]) <= 0.01
    assert after[1201:].tolist() == list(range(1201, 1500))


def test_a_cell_grows_with_the_narrow_complex_array_in_it(tsvd):
    part = (100 + 90 * FIELD[1:, 1:, 1:]).astype("u1")
    head = struct.pack("<4I2I2i2I8s", 6, 8, 1, 0, 5, 8, 1, 2, 1, 1, b"c")
    body = head + by_hand(b"", [part, part]) + by_hand(b"", [FIELD[0]])
    save(struct.pack("<II", 14, len(body)) + body, by_hand(b"after", [FIELD[1]]))
    there_and_back(tsvd, "--rule", "c/1:tol=0.01")
    found = scipy.io.loadmat("b.mat")
    assert 0 < relative_error(part * (1 + 1j), found["c"][0, 0]) <= 0.01
    np.testing.assert_array_equal([found["c"][0, 1], found["after"]], FIELD[:2])


def test_narrow_doubles_are_read_as_doubles_and_restored_narrow(tsvd):
    counts = (128 + 100 * FIELD).astype("u1")
    save(by_hand(b"x", [counts]), by_hand(b"m", [counts[0]]), by_hand(b"g", [counts], flags=0x406))
    there_and_back(tsvd)
    assert scipy.io.loadmat("b.mat")["x"].dtype == np.uint8
    tsvd("decompress", "a.mat.tsvd", "-o", "x.npy")
    as_in_matlab = scipy.io.loadmat("b.mat", mat_dtype=True)
    np.testing.assert_array_equal(np.load("x.npy"), as_in_matlab["x"], strict=True)
    for name in "xmg":
        with tsvdcli.open("a.mat.tsvd", name) as array:
            np.testing.assert_array_equal(array[1:], as_in_matlab[name][1:], strict=True)


def test_dataset_alone_leaves_a_struct_and_a_global_variable_exact(tsvd):
    scipy.io.savemat("a.mat", {"s": {"cube": FIELD}})
    there_and_back(tsvd, "--dataset", "s")
    assert inflated("b.mat") == inflated("a.mat")
    save(by_hand(b"g", [FIELD], flags=0x406))
    there_and_back(tsvd, "--dataset", "g")
    assert inflated("b.mat") == inflated("a.mat")
    there_and_back(tsvd, "--rule", "g:tol=0.01")
    assert 0 < relative_error(FIELD, scipy.io.loadmat("b.mat")["g"]) <= 0.01


OFFSET_FIELD = smooth((12, 20, 30)).astype(np.float32)


@pytest.mark.parametrize("deflated", [False, True])
def test_a_version_5_mat_file(tsvd, deflated):
    variables = {
        "X": OFFSET_FIELD,
        "Z": OFFSET_FIELD * (1 + 2j),
        "name": "run 3",
        "s": {"k": 2},
        "mask": OFFSET_FIELD > 0,
    }
    scipy.io.savemat(
        "a.mat", variables | {"row": np.arange(5, dtype=np.int16)}, do_compression=deflated
    )
    _, back = round_trip(tsvd, "a.mat")
    assert scipy.io.whosmat(back) == scipy.io.whosmat("a.mat")
    after = scipy.io.loadmat(back, simplify_cells=True)
    assert (after["name"], after["s"], after["row"].tolist()) == (
        "run 3",
        {"k": 2},
        [0, 1, 2, 3, 4],
    )
    np.testing.assert_array_equal(after["mask"], OFFSET_FIELD > 0)
    for name in "XZ":
        assert 0 < relative_error(variables[name], after[name]) <= 0.01
