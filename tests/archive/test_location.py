"""Archives in file objects, and behind URLs of a server on the loopback address."""

import io
import pickle
import re
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import xarray

import tsvdcli
from tests.helpers import low_tubal_rank

VALUES = np.random.default_rng(0).normal(size=(20, 64, 64)).astype("f4")
DATA = tsvdcli.compress(VALUES, 0, chunks=(1, -1, -1))


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_HEAD(self):
        server = self.server
        data = server.files.get(self.path.partition("?")[0])
        if data is None:
            self.send_error(404)
            return b""
        wanted = server.has_ranges and re.fullmatch(
            r"bytes=(\d+)-(\d+)", self.headers["Range"] or ""
        )
        self.send_response(206 if wanted else 200)
        if wanted:
            self.send_header("Content-Range", f"bytes {wanted[1]}-{wanted[2]}/{len(data)}")
            data = data[int(wanted[1]) : int(wanted[2]) + 1]
        if server.tells_size:
            self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        return data

    def do_GET(self):
        data = self.do_HEAD()[: self.server.most]
        self.server.sent += len(data)
        self.wfile.write(data)


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as served:
        served.files, served.sent, served.most = {"/d/a.npy.tsvd": DATA}, 0, None
        served.has_ranges = served.tells_size = True
        served.handle_error = lambda *_: None  # a client may leave early
        served.root = f"http://127.0.0.1:{served.server_port}"
        served.url = served.root + "/d/a.npy.tsvd"
        threading.Thread(target=served.serve_forever, args=(0.01,), daemon=True).start()
        yield served
        served.shutdown()


def test_one_frame_fetches_little_more_than_its_tile(tsvd, server):
    with tsvdcli.open(server.url) as array:
        np.testing.assert_array_equal(array[7], VALUES[7])
    assert server.sent < len(DATA) / 10
    server.sent = 0
    tsvd("decompress", server.url, "--slice", 7, "-o", "frame.npy")
    np.testing.assert_array_equal(np.load("frame.npy"), VALUES[7])
    assert server.sent < len(DATA) / 10
    server.sent = 0
    assert tsvd("list", server.url, "--json").report["shape"] == [20, 64, 64]
    assert server.sent < len(DATA) / 40


def test_small_tiles_that_share_an_entry_are_fetched_singly(server):
    data = server.files["/small"] = tsvdcli.compress(VALUES[:, :12], 0, chunks=(1, -1, -1))
    assert zipfile.ZipFile(io.BytesIO(data)).namelist() == ["tiles", "manifest"]
    with tsvdcli.open(server.root + "/small") as array:
        np.testing.assert_array_equal(array[7], VALUES[7, :12])
    assert server.sent < len(data) / 5


@pytest.mark.parametrize("lacks", ["", "has_ranges", "tells_size"])
def test_every_reader_takes_a_url(tsvd, server, lacks):
    setattr(server, lacks, False)
    url = server.url + "?signature=a/b"
    np.testing.assert_array_equal(tsvdcli.decompress(url), VALUES)
    with xarray.open_dataset(url, engine="tsvd") as data:
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(data))["data"][3], VALUES[3])
    tsvd("decompress", url)
    np.testing.assert_array_equal(np.load("a.npy"), VALUES)
    tsvd("verify", url, "a.npy")
    tsvd("verify", url, "--against", ".")
    assert tsvd("info", url, "--json").report["output_bytes"] == len(DATA)


def test_restoring_all_fetches_it_once(tsvd, server):
    tsvd("decompress", server.url, "--output-dir-mirror", "back")
    assert Path("back/d/a.npy").exists() and server.sent < 1.1 * len(DATA)


@pytest.mark.parametrize("name", ["a.tsvd", "a.npz", "a.h5", "stored.h5"])
def test_factors_from_a_url_or_a_file(tsvd, server, name):
    np.save("a.npy", low_tubal_rank((20, 22, 6), 2))
    tsvd("compress", "a.npy", "--rank", 2, "-o", "a.tsvd")
    server.files["/a.tsvd"] = Path("a.tsvd").read_bytes()
    if name == "stored.h5":
        tsvd("factors", server.root + "/a.tsvd", "--stored", "-o", name)
    elif name != "a.tsvd":
        tsvd("compress", "a.npy", "--rank", 2, "-o", name)
    data = server.files["/" + name] = Path(name).read_bytes()
    local = tsvdcli.load_factors(name)
    for address in (f"{server.root}/{name}", io.BytesIO(data)):
        factors = tsvdcli.load_factors(address)
        np.testing.assert_array_equal(factors.Q, local.Q)
        np.testing.assert_array_equal(factors.to_array(), local.to_array())


def test_a_missing_file_and_a_cut_connection_get_one_line(fails, server):
    assert "no such file" in fails("decompress", server.root + "/b.tsvd")
    assert "download it first" in fails("compress", server.url)
    assert "on disk" in fails("append", server.url, "a.npy", status=2)
    server.most = 5000  # enough for the directory, and not for a tile
    assert "check the connection" in fails("decompress", server.url, "--keep-going")


@pytest.mark.parametrize("frames", [20, 3])
def test_an_archive_that_changes_meanwhile_is_not_called_damaged(server, frames):
    with tsvdcli.open(server.url) as array:
        other = tsvdcli.compress(VALUES[::-1][:frames], 0, chunks=(1, -1, -1))
        server.files["/d/a.npy.tsvd"] = other
        with pytest.raises(tsvdcli.ArchiveError, match="has changed"):
            array[7]


class Pipe(io.RawIOBase):
    def __init__(self, data):
        self.readinto = io.BytesIO(data).readinto

    def readable(self):
        return True


def test_file_objects(tsvd):
    Path("a.tsvd").write_bytes(DATA)
    with open("a.tsvd", "rb") as file:
        with tsvdcli.open(file) as array:
            np.testing.assert_array_equal(array[3], VALUES[3])
        np.testing.assert_array_equal(tsvdcli.decompress(file), VALUES)
        with xarray.open_dataset(file, chunks={}) as data:
            np.testing.assert_array_equal(data["data"], VALUES)
    with pytest.raises(tsvdcli.ArchiveError, match="keep the file open"):
        array[4]
    np.testing.assert_array_equal(tsvdcli.decompress(Pipe(DATA)), VALUES)
    with open("a.tsvd") as text, pytest.raises(tsvdcli.OptionError, match="'rb'"):
        tsvdcli.open(text)
