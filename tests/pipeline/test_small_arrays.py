"""Files of very many small arrays, which several processes share."""

from pathlib import Path

import h5py

from tests.helpers import relative_error, smooth


def test_the_archive_is_the_same_from_one_process_and_from_two(tsvd):
    arrays = {f"run{k:03}": smooth((4, 8, 10), k).astype("f4") for k in range(420)}
    arrays["run200_large"] = smooth((20, 50, 50))
    with h5py.File("a.h5", "w") as file:
        file.update(arrays)
    for threads in "12":
        tsvd("compress", "a.h5", "--tol", 0.05, "--threads", threads, "-o", f"{threads}.tsvd")
    assert Path("1.tsvd").read_bytes() == Path("2.tsvd").read_bytes()
    tsvd("decompress", "2.tsvd", "-o", "b.h5")
    with h5py.File("b.h5") as file:
        for name, values in arrays.items():
            assert 0 < relative_error(values, file[name][...]) <= 0.05
