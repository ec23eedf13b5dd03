"""Folders of images, written and read back by other libraries than the ones tsvd uses."""

import io
import os
from collections import Counter
from pathlib import Path

import numpy as np
import png
import pytest
import tifffile
from PIL import Image, PngImagePlugin

import tsvdcli
from tests.helpers import picture, relative_error, round_trip, tree_listing
from tsvdcli.formats.folder.names import grid_shape, in_numeric_order
from tsvdcli.pipeline.checking import verifier
from tsvdcli.pipeline.files import snapshot


def save(path, values, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(values).save(path, **options)


def load(path, mode=None):
    with Image.open(path) as image:
        return np.asarray(image.convert(mode) if mode else image)


def there_and_back(tsvd, *options):
    return round_trip(tsvd, "in", *options, back="out")[0]


@pytest.mark.parametrize(
    ("paths", "shape"),
    [
        ([f"f{k}.png" for k in range(12)], (12,)),
        ([f"obj{o}__{a}.png" for o in (1, 2, 10) for a in (0, 5, 10, 100)], (3, 4)),
        (
            [f"p{p}/p{p}_A{a}.pgm" for p in (1, 2) for a in ("+00E+20", "+00E-20", "-05E+00")],
            (2, 3),
        ),
        ([f"{s}/t{t}_z{z}.tif" for s in "ab" for t in range(3) for z in range(4)], (2, 3, 4)),
        (["a/1.png", "a/2.png", "b/1.png"], (3,)),
        (["a/1.png", "a/2.png", "b/3.png", "b/4.png"], (4,)),
        (["only.png"], ()),
    ],
)
def test_names_that_fill_a_grid_become_axes(paths, shape):
    assert grid_shape(in_numeric_order(paths)) == shape


def test_frames_are_in_natural_order(tsvd):
    frames = picture((11, 16, 20))
    for number, frame in enumerate(frames):
        save(f"in/f{number}.png", frame)
    tsvd("compress", "in/", "--tol", 0)
    np.testing.assert_array_equal(tsvdcli.open("in.tsvd")[...], frames)


@pytest.mark.parametrize("archive", ["in.tsvd", "in.npz", "in.h5"])
def test_a_messy_tree_comes_back_whole(tsvd, archive):
    names = [
        "a b/ç [1].PNG",
        "a b/ç [2].png",
        "c/d/x.bmp",
        "y.pgm",
        "z.TIF",
        os.fsdecode(b"\xff.png"),
    ]
    frames = picture((len(names), 24, 30))
    for name, frame in zip(names, frames, strict=True):
        save(f"in/{name}", frame)
    save("in/colour.ppm", picture((10, 12, 3)))
    kept = {".DS_Store": b"\0\1", "a b/._x.png": b"\0\5\26\7", "broken.png": b"\x89PNG\r\n\x1a\n?"}
    kept |= {
        "notes.info": b"",
        "run.sh": b"#!/bin/sh\n",
        "y.pgm.bad": Path("in/y.pgm").read_bytes(),
    }
    for name, data in kept.items():
        Path("in", name).write_bytes(data)
    Path("in/run.sh").chmod(0o755)
    Path("in/empty/deeper").mkdir(parents=True)
    Path("in/latest").symlink_to("y.pgm")

    report = tsvd("compress", "in", "-o", archive, "--tol", 0.03, "--json").report
    tsvd("decompress", archive, "-o", "out/")
    assert (report["images"], report["other_files"], report["empty_folders"]) == (7, 7, 1)
    assert tree_listing("out") == tree_listing("in")
    assert {name: Path("out", name).read_bytes() for name in kept} == kept
    assert os.readlink("out/latest") == "y.pgm"
    assert os.access("out/run.sh", os.X_OK)
    assert 0 < relative_error(frames, [load(f"out/{name}") for name in names]) <= 0.03
    assert relative_error(load("in/colour.ppm"), load("out/colour.ppm")) <= 0.03


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("depth", [8, 16])
def test_png_keeps_its_depth_and_channels(tsvd, channels, depth):
    values = picture((20, 24, channels), top=2**depth - 1, dtype=f"u{depth // 8}")
    writer = png.Writer(
        24, 20, greyscale=channels < 3, alpha=channels % 2 == 0, bitdepth=depth, interlace=True
    )
    Path("in").mkdir()
    with open("in/a.png", "wb") as file:
        writer.write(file, values.reshape(20, -1).tolist())
    assert there_and_back(tsvd, "--max-error", 2)["other_files"] == 0
    _, _, rows, about = png.Reader(bytes=Path("out/a.png").read_bytes()).read()
    assert (about["bitdepth"], about["planes"]) == (depth, channels)
    assert np.abs(np.array(list(rows), int) - values.reshape(20, -1)).max() <= 2


@pytest.mark.parametrize("magic", ["P5", "P2"])
def test_a_twelve_bit_pgm_is_not_rescaled(tsvd, magic):
    values = picture((20, 24), top=4095, dtype=">u2")
    header = f"{magic}\n# from the camera\n24 20\n4095\n".encode()
    Path("in").mkdir()
    body = values.tobytes() if magic == "P5" else " ".join(map(str, values.ravel())).encode()
    Path("in/a.pgm").write_bytes(header + body)
    there_and_back(tsvd, "--max-error", 3)
    data = Path("out/a.pgm").read_bytes()
    assert data.startswith(header)
    body = data[len(header) :]
    restored = np.frombuffer(body, ">u2") if magic == "P5" else np.array(body.split(), int)
    assert np.abs(restored.astype(int) - values.ravel()).max() <= 3


@pytest.mark.parametrize("mode", ["RGB", "RGBA"])
def test_under_a_rule_a_palette_is_compressed_as_its_colours(tsvd, mode):
    Path("in").mkdir()
    paletted = Image.fromarray(picture((30, 30, 3))).quantize(16)
    paletted.save("in/a.png", **({"transparency": 3} if mode == "RGBA" else {}))
    assert "full colour" in " ".join(there_and_back(tsvd, "--rule", "*.png:tol=0.01")["warnings"])
    assert relative_error(load("in/a.png", mode), load("out/a.png")) <= 0.01


def test_jpeg_comes_back_as_png_with_its_exif(tsvd):
    exif = Image.Exif()
    exif[274] = 6
    save("in/a.jpg", picture((32, 40, 3)), exif=exif, quality=30, dpi=(300, 300))
    save("in/b.JPEG", picture((32, 40, 3), 1), quality=30)
    save("in/b.png", picture((9, 9)))
    warnings = " ".join(there_and_back(tsvd, "--max-error", 1)["warnings"])
    assert "2 image(s) are JPEG" in warnings
    assert "larger than the source on disk" in warnings
    assert tree_listing("out") == ["a.png", "b.JPEG.png", "b.png"]
    assert np.abs(load("in/a.jpg").astype(int) - load("out/a.png")).max() <= 1
    with Image.open("out/a.png") as image:
        assert (image.getexif()[274], round(image.info["dpi"][0])) == (6, 300)


def test_metadata_of_png_and_tiff_frames_survives(tsvd):
    text = PngImagePlugin.PngInfo()
    text.add_text("exposure", "12 ms")
    save("in/a.png", picture((12, 12)), pnginfo=text)
    values = picture((20, 24), top=1, dtype=np.float32)
    tifffile.imwrite(
        "in/b.tif", values, byteorder=">", compression="lzw", description="z=3", metadata=None,
        resolution=(300, 300), extratags=[(33550, "d", 3, (0.5, 0.5, 0))],
    )  # fmt: skip
    there_and_back(tsvd)
    with Image.open("out/a.png") as image, Image.open("out/b.tif") as tiff:
        assert image.text == {"exposure": "12 ms"}
        assert (tiff.tag_v2[270], tiff.tag_v2[33550], tiff.info["dpi"]) == (
            "z=3",
            (0.5, 0.5, 0),
            (300, 300),
        )
    assert relative_error(values, tifffile.imread("out/b.tif")) <= 0.01


def test_a_caption_in_every_png_costs_little_more_than_what_differs(tsvd):
    captions = [f"Turntable, lamp on the left; pose {5 * n}°" for n in range(100)]
    for n, caption in enumerate(captions):
        text = PngImagePlugin.PngInfo()
        text.add_text("Comment", caption)
        save(f"in/{n}.png", picture((12, 12)), pnginfo=text)
        save(f"bare/{n}.png", picture((12, 12)))
    there_and_back(tsvd)
    for n, caption in enumerate(captions):
        with Image.open(f"out/{n}.png") as image:
            assert image.text == {"Comment": caption}
    tsvd("compress", "bare")
    assert os.path.getsize("in.tsvd") - os.path.getsize("bare.tsvd") < 8 * len(captions)


def test_images_that_cannot_be_written_again_are_kept_exactly(tsvd):
    save("in/a.png", picture((12, 12)))
    save("in/bits.png", picture((12, 12)) > 128)
    Image.fromarray(picture((12, 12, 3))).convert("CMYK").save("in/print.jpg")
    tifffile.imwrite("in/stack.tif", picture((5, 12, 12)))
    save("in/keyed.png", picture((12, 12)), transparency=128)
    assert there_and_back(tsvd)["other_files"] == 4
    for name in ("keyed.png", "bits.png", "print.jpg", "stack.tif"):
        assert Path("out", name).read_bytes() == Path("in", name).read_bytes()


def test_include_and_exclude_choose_files_both_ways(tsvd, fails):
    for person in "abc":
        for light in range(3):
            save(f"in/{person}/{light}.png", picture((12, 12), light))
    Path("in/log.txt").write_text("x")
    report = tsvd("compress", "in", "--include", "*.png", "--exclude", "c", "--json").report
    assert report["shape"] == [2, 3, 12, 12]
    assert any("4 file(s) are not chosen" in warning for warning in report["warnings"])
    tsvd("decompress", "in.tsvd", "-o", "out", "--include", "b/1.png")
    assert tree_listing("out") == ["b", "b/1.png"]
    assert "leave no file" in fails("decompress", "in.tsvd", "-o", "none", "--include", "zz")


def test_force_replaces_namesakes_and_leaves_other_files(tsvd, fails):
    save("in/a.png", picture((12, 12)))
    tsvd("compress", "in")
    Path("out").mkdir()
    Path("out/mine.txt").write_text("mine")
    Path("out/a.png").write_text("old")
    assert "--force" in fails("decompress", "in.tsvd", "-o", "out")
    tsvd("decompress", "in.tsvd", "-o", "out", "-f")
    assert tree_listing("out") == ["a.png", "mine.txt"]
    assert load("out/a.png").shape == (12, 12)


def test_a_single_image_is_an_input_too(tsvd):
    save("a.jpg", picture((32, 40, 3)))
    tsvd("compress", "a.jpg")
    tsvd("decompress", "a.jpg.tsvd")
    assert relative_error(load("a.jpg"), load("a.jpg.png")) <= 0.01


def test_a_restored_image_is_in_the_format_that_its_name_says(tsvd, fails):
    save("a.pgm", picture((32, 40)))
    tsvd("compress", "a.pgm")
    for name, kind in (("b.pgm", "PPM"), ("b.png", "PNG"), ("b.tif", "TIFF")):
        tsvd("decompress", "a.pgm.tsvd", "-o", name)
        with Image.open(name) as image:
            assert image.format == kind
    assert "cannot be restored as .jpg" in fails(
        "decompress", "a.pgm.tsvd", "-o", "b.jpg", status=2
    )


@pytest.mark.parametrize("change", ["added", "edited", "renamed"])
def test_verify_notices_what_the_archive_lacks(tsvd, fails, change):
    save("in/a.png", picture((12, 12)))
    Path("in/notes.txt").write_text("one")
    tsvd("compress", "in")
    if change == "renamed":
        os.rename("in/a.png", "in/b.png")
    else:
        Path("in/new.txt" if change == "added" else "in/notes.txt").write_text("two")
    assert "differ" in fails("verify", "in.tsvd", "in")


@pytest.mark.parametrize(
    "options", [(), ("--chunks", "20,16,-1"), ("--memory", "1M", "--reshape", "32x80x40")]
)
@pytest.mark.parametrize("suffix, most", [("png", 1), ("pgm", 1), ("npy", 2), ("tif", 4)])
def test_a_frame_is_decoded_once_however_many_passes_follow(
    tsvd, monkeypatch, suffix, most, options
):
    """A .npy file is opened for its header and its values, and a TIFF file also for its tags."""
    frames = picture((80, 32, 40))
    os.mkdir("a")
    for k, frame in enumerate(frames):
        name = f"a/{k}.{suffix}"
        np.save(name, frame) if suffix == "npy" else Image.fromarray(frame).save(name)
    monkeypatch.setattr(snapshot, "_RECENT_SECONDS", -60)  # a new file is also checksummed
    monkeypatch.setattr(verifier, "DRY_RUN_BYTES", 50_000)  # within it, each is read for a check
    opened, real = Counter(), io.open

    def counting(name, *more, **named):
        if os.path.basename(os.path.dirname(str(name))) == "a" and os.path.exists(name):
            opened[os.path.basename(name)] += 1
        return real(name, *more, **named)

    with monkeypatch.context() as patch:
        patch.setattr(io, "open", counting)
        patch.setattr("builtins.open", counting)
        tsvd("compress", "a", "--tol", 0.05, "--effort", "fast", "--threads", 1, *options)
    counts = set(opened.values())
    assert len(opened) == len(frames) and counts == {most}
    assert relative_error(frames, tsvdcli.open("a.tsvd")[...]) <= 0.05
