"""Single PNG, PGM, BMP and JPEG files, judged by Pillow and pypng."""

import io
import struct
import zlib
from pathlib import Path

import numpy as np
import png
import pytest
from PIL import Image

from tests.helpers import picture, relative_error, round_trip

GREY, COLOUR = picture((21, 23)), picture((21, 23, 3))


def saved(image, kind, **options):
    buffer = io.BytesIO()
    (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(
        buffer, kind, **options
    )
    return buffer.getvalue()


def shown(data, mode=None):
    with Image.open(io.BytesIO(data)) as image:
        return np.asarray(image.convert(mode) if mode else image)


def there_and_back(tsvd, name, data, *options):
    Path(name).write_bytes(data)
    report, back = round_trip(tsvd, name, "--tol", 0.03, *options)
    return report, Path(back).read_bytes()


def with_chunks(data, before=(), after=()):
    first, last = (
        b"".join(struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in part)
        for part in (before, after)
    )
    return data[:33] + first + data[33:-12] + last + data[-12:]


def patched(data, offset, value):
    return data[:offset] + value + data[offset + len(value) :]


def with_segment(data, marker, body):
    return data[:2] + marker + struct.pack(">H", len(body) + 2) + body + data[2:]


def test_png_chunks_keep_their_order_and_their_side_of_the_pixels(tsvd):
    before = [b"gAMA\0\0\xb1\x8f", b"PLTE" + bytes(range(6)), b"hIST\0\1\0\2", b"myOn\xff"]
    data = with_chunks(saved(COLOUR, "png"), before, [b"tEXtEnd\0note"])
    _, back = there_and_back(tsvd, "a.png", data)
    one, other = (
        [kind if kind == b"IDAT" else kind + body for kind, body in png.Reader(bytes=d).chunks()]
        for d in (data, back)
    )
    assert one == other
    assert 0 < relative_error(COLOUR, shown(back)) <= 0.03


@pytest.mark.parametrize(
    "shape", [(1, 1), (5, 3), (5, 4), (1, 9, 2), (3, 1, 3), (4, 4, 4)], ids=str
)
def test_a_narrow_png_keeps_its_channels(tsvd, shape):
    data = saved(picture(shape), "png")
    np.testing.assert_array_equal(
        shown(there_and_back(tsvd, "a.png", data, "--tol", 0)[1]), shown(data)
    )


@pytest.mark.parametrize("channels", [2, 4])
def test_alpha_of_a_png_is_exact(tsvd, channels):
    values = picture((21, 23, channels))
    restored = shown(there_and_back(tsvd, "a.png", saved(values, "png"))[1])
    np.testing.assert_array_equal(restored[..., -1], values[..., -1])
    assert relative_error(values[..., :-1], restored[..., :-1]) <= 0.03


def bmp_with_alpha():
    info = struct.pack("<IiiHHI20x4I", 108, 23, 21, 1, 32, 3, 255 << 16, 255 << 8, 255, 255 << 24)
    body = picture((21, 23, 4)).tobytes()
    return struct.pack("<2sI4xI", b"BM", 122 + len(body), 122) + info.ljust(108, b"\0") + body


BITMAPS = {
    "grey": saved(GREY, "bmp", dpi=(300, 300)),
    "colour, and a trailer": saved(COLOUR, "bmp") + b"profile",
    "from the top": patched(saved(COLOUR, "bmp"), 22, struct.pack("<i", -21)),
    "padded": saved(Image.fromarray(COLOUR).convert("RGBA"), "bmp"),
    "a fourth byte": saved(picture((21, 23, 4)), "bmp"),
    "alpha": bmp_with_alpha(),
}


@pytest.mark.parametrize("kind", BITMAPS)
def test_a_bmp_keeps_all_but_its_colours(tsvd, kind):
    data = BITMAPS[kind]
    report, back = there_and_back(tsvd, "a.bmp", data)
    (start,) = struct.unpack_from("<I", data, 10)
    assert (len(back), back[:start]) == (len(data), data[:start])
    assert back.endswith(b"profile") == data.endswith(b"profile")
    assert report["shape"][:2] == [21, 23]
    assert relative_error(shown(data, "RGB"), shown(back, "RGB")) <= 0.03
    if data[28] == 32:
        assert back[start + 3 :: 4] == data[start + 3 :: 4]


def test_a_pgm_may_end_in_a_newline(tsvd):
    back = there_and_back(tsvd, "a.pgm", saved(GREY, "ppm") + b"\n")[1]
    assert back.endswith(b"\n")
    assert 0 < relative_error(GREY, shown(back)) <= 0.03


PALETTED = Image.fromarray(COLOUR).quantize(16)
SECOND = {"save_all": True, "append_images": [Image.fromarray(COLOUR[::-1])]}
UNPROVEN = [
    ("png", "palette", saved(PALETTED, "png")),
    ("png", "transparent colour", saved(GREY, "png", transparency=3)),
    ("png", "animation", saved(COLOUR, "png", **SECOND)),
    ("png", "1-bit", saved(GREY > 99, "png")),
    ("png", "'iDOT'", with_chunks(saved(GREY, "png"), [b"iDOT" + bytes(28)])),
    ("png", "significant", with_chunks(saved(GREY & 0xF8, "png"), [b"sBIT\5"])),
    ("png", "after its end", saved(GREY, "png") + b"PK"),
    ("pgm", "further images", saved(GREY, "ppm") * 2),
    ("pgm", "comments", b"P2 2 1 9\n1 # dark\n2\n"),
    ("bmp", "palette", saved(PALETTED, "bmp")),
    ("bmp", "packed", patched(saved(COLOUR, "bmp"), 28, b"\x10")),
    ("jpg", "CMYK", saved(Image.fromarray(COLOUR).convert("CMYK"), "jpeg")),
    ("jpg", "further pictures", saved(COLOUR, "mpo", **SECOND)),
    ("jpg", "after its end", saved(COLOUR, "jpeg") + b"ftypmp42\xff\xd9"),
    ("jpg", "metadata", with_segment(saved(COLOUR, "jpeg"), b"\xff\xe1", b"FLIR\0 temperatures")),
]


@pytest.mark.parametrize(("suffix", "why", "data"), UNPROVEN, ids=[u[1] for u in UNPROVEN])
def test_other_variants_are_kept_byte_for_byte_alone_and_in_a_folder(tsvd, suffix, why, data):
    report, back = there_and_back(tsvd, f"a.{suffix}", data)
    assert back == data
    assert why in " ".join(report["warnings"])
    Path("in").mkdir()
    Path(f"in/a.{suffix}").write_bytes(data)
    assert why in " ".join(tsvd("compress", "in", "--json").report["warnings"])
    tsvd("decompress", "in.tsvd", "-o", "out")
    assert Path(f"out/a.{suffix}").read_bytes() == data


@pytest.mark.parametrize("kind", ["png", "ppm", "bmp", "jpeg"])
def test_an_image_that_is_cut_short_is_refused(fails, kind):
    Path("a").write_bytes(saved(picture((60, 60, 3)), kind)[:-90])
    assert any(words in fails("compress", "a") for words in ("cut short", "truncated"))


def test_the_labels_of_a_paletted_image_can_be_read_in_place(tsvd):
    there_and_back(tsvd, "a.png", saved(PALETTED, "png"))
    tsvd("decompress", "a.png.tsvd", "--dataset", "data", "-o", "labels.npy")
    np.testing.assert_array_equal(np.load("labels.npy"), np.asarray(PALETTED))
