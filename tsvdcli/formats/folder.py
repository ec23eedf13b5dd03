"""A folder of images. Those of one size and type make an array; all else is kept exactly."""

from __future__ import annotations

import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from tsvdcli.arrays import Array, DType, Region, Shape, region_shape
from tsvdcli.errors import InputError, OutputError
from tsvdcli.formats import image
from tsvdcli.formats.naming import grid_shape
from tsvdcli.formats.protocol import (
    Contents,
    Selection,
    Source,
    StoredArray,
    Variable,
    fill_values,
    slabs,
)
from tsvdcli.formats.tree import Tree, is_hidden, place_inside, restore_files, restore_links
from tsvdcli.threads import thread_map


@dataclass(frozen=True)
class _Frame:
    path: str
    shape: Shape
    dtype: DType
    style: image.Style


@dataclass(frozen=True)
class _FrameReader:
    root: Path
    paths: list[str]
    stack: Shape
    dtype: DType

    def __call__(self, region: Region) -> Array:
        front, back = region[: len(self.stack)], region[len(self.stack) :]
        wanted = np.arange(len(self.paths)).reshape(self.stack)[front]
        values = np.empty(region_shape(region), self.dtype)

        def load(found: tuple[Shape, Any]) -> None:
            values[found[0]] = image.decode((self.root / self.paths[found[1]]).read_bytes())[0][
                back
            ]

        thread_map(load, np.ndenumerate(wanted))
        return values


def _inspect(root: Path, path: str) -> _Frame | None:
    data = (root / path).read_bytes()
    try:
        values, style = image.decode(data)
    except (MemoryError, ImportError):
        raise
    except Exception:  # whatever a decoder makes of a broken image, the file is kept as it is
        return None
    return _Frame(path, values.shape, values.dtype, style) if values.size else None


def _restored_names(frames: list[_Frame], tree: Tree) -> dict[str, str]:
    """Each image's path on the way out, where a JPEG becomes a PNG that collides with nothing."""
    existing = [*tree.files, *tree.links, *tree.empty_folders]
    taken = {str(p).casefold() for name in existing for p in (name, *PurePosixPath(name).parents)}
    names = {}
    for frame in frames:
        name = frame.path
        if frame.style.get("was") == "jpeg" and not name.lower().endswith(".png"):
            name = str(PurePosixPath(name).with_suffix(".png"))
            longer = frame.path
            while name.casefold() in taken:
                name = longer = longer + ".png"
            taken.add(name.casefold())
        names[frame.path] = name
    return names


def read(path: Path, selection: Selection) -> Source:
    if selection.dataset:
        raise InputError("a folder has no datasets; choose its files with --include")
    tree = Tree.scan(path, selection)
    named = [n for n in tree.files if Path(n).suffix.lower() in image.SUFFIXES and not is_hidden(n)]
    frames = [frame for frame in thread_map(lambda name: _inspect(path, name), named) if frame]
    if not frames:
        raise InputError(
            "--include and --exclude leave no image; check the patterns, and quote them"
            if tree.left_out
            else "it holds no PNG, PGM, PPM, BMP, JPEG or one-page TIFF image to compress; "
            "to compress its files one by one, name them, as in FOLDER/*"
        )
    groups: dict[tuple[Any, ...], list[_Frame]] = {}
    for frame in frames:
        fills = fill_values(frame.dtype, frame.style.get("nodata", ()))
        groups.setdefault((frame.shape, frame.dtype, frame.style.get("maximum"), fills), []).append(
            frame
        )

    names = _restored_names(frames, tree)
    structure, kept = tree.keep([name for name in tree.files if name not in names])
    source = Source("folder", [], structure, [kept], tree.warnings(), "", tree.size)
    styles: dict[str, int] = {}
    structure["images"] = []
    for (shape, dtype, maximum, fills), members in groups.items():
        paths = [frame.path for frame in members]
        stack = grid_shape(paths)
        words = ["images", "x".join(map(str, shape)), dtype.name]
        name = "_".join(words + [f"max{maximum}"] * bool(maximum) + [f"nodata{f}" for f in fills])
        reader = _FrameReader(path, paths, stack, dtype)
        source.variables.append(
            Variable(name, stack + shape, dtype, reader, fills, frame_axes=len(shape))
        )
        structure["images"].append(
            {
                "frame_axes": len(shape),
                "paths": [names[name] for name in paths],
                "styles": [styles.setdefault(json.dumps(f.style), len(styles)) for f in members],
            }
        )
    structure["styles"] = [json.loads(style) for style in styles]
    structure["renamed"] = {new: old for old, new in names.items() if new != old}

    changes = Counter(frame.style.get("was") for frame in frames)
    source.warnings += [
        f"{changes[k]} image(s) are {v}" for k, v in image.CHANGES.items() if changes[k]
    ]
    if unread := [name for name in named if name not in names]:
        source.warnings.append(
            f"{len(unread)} image(s) such as {unread[0]} are broken or unusual, and kept exactly"
        )
    return source


def _write_frames(
    root: Path, array: StoredArray, group: dict[str, Any], contents: Contents
) -> None:
    assert contents.structure
    paths, styles, renamed = (
        group["paths"],
        contents.structure["styles"],
        contents.structure["renamed"],
    )
    numbers = np.arange(len(paths)).reshape(array.shape[: -group["frame_axes"]])

    def write_slab(slab: Region) -> None:
        wanted = [
            (place, number, place_inside(root, paths[number]))
            for place, number in np.ndenumerate(numbers[slab[: numbers.ndim]])
            if contents.selection.admits(paths[number], renamed.get(paths[number]))
        ]
        values = array.read(slab) if wanted else np.empty(0)

        def save(frame: tuple[Shape, Any, Path]) -> None:
            with frame[2].open("xb") as file:
                file.write(image.encode(values[frame[0]], styles[group["styles"][frame[1]]]))

        thread_map(save, wanted)

    for slab in slabs(array, group["frame_axes"]):
        write_slab(slab)


def write(path: Path, contents: Contents) -> None:
    structure = contents.structure
    assert structure is not None
    path.mkdir()
    restore_files(path, structure, contents.attachments[0], contents.selection)
    for array, group in zip(contents.arrays, structure["images"], strict=True):
        _write_frames(path, array, group, contents)
    restore_links(path, structure, contents.selection)
    if not any(path.iterdir()):
        example = structure["images"][0]["paths"][0]
        raise OutputError(f"--include and --exclude leave no file; its paths look like {example}")
