""".npy and raw binary files as people save them."""

import numpy as np
import pytest

from tests.helpers import relative_error, round_trip, smooth

FIELD = smooth((12, 20, 30)).astype(np.float32)


@pytest.mark.parametrize("memory", ["2G", "1M"])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", ["<f4", ">f8", ">i2"])
@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_numpy_files_keep_byte_order_and_memory_order(tsvd, name, dtype, order, memory):
    values = np.array(1000 * smooth((30, 40, 50)), dtype, order=order)
    (np.save if name == "a.npy" else np.savez)(name, values)
    _, back = round_trip(tsvd, name, "--memory", memory)
    restored = np.load(back) if name == "a.npy" else np.load(back)["arr_0"]
    assert (restored.dtype, np.isfortran(restored)) == (values.dtype, order == "F")
    assert 0.009 < relative_error(values, restored) <= 0.01


def test_arrays_appended_to_an_npy_file_are_not_lost(tsvd):
    with open("a.npy", "wb") as file:
        np.save(file, FIELD)
        np.save(file, [1, 2, 3])
    with open(round_trip(tsvd, "a.npy")[1], "rb") as file:
        assert np.load(file).shape == FIELD.shape
        assert np.load(file).tolist() == [1, 2, 3]


def test_raw_binary(tsvd, fails):
    FIELD.astype(">f4").tofile("a.f32")
    assert "--shape and --dtype" in fails("compress", "a.f32")
    assert "28,800 bytes" in fails("compress", "a.f32", "--shape", "7x20x30", "--dtype", "f4")
    _, back = round_trip(tsvd, "a.f32", "--shape", "-1,20,30", "--dtype", ">f4")
    assert relative_error(FIELD.ravel(), np.fromfile(back, ">f4")) <= 0.01


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_pickled_objects_are_refused(fails, save):
    with open("a.npy", "wb") as file:
        save(file, np.array([{}, []], object))
    assert "pickled" in fails("compress", "a.npy")
