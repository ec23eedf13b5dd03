"""Files beside an image that give it its place in the world, and are not in its archive."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from tsvdcli.core.errors import listing

_RASTERS = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp")
_BRAIN_IMAGE = re.compile(r"(.+)\.(img|hdr|nii|nii\.gz)", re.I | re.S)
_MOST_ORIENTATION_BYTES = 1 << 18
_WORLD_FILES = (".tfw", ".tifw", ".tiffw", ".pgw", ".pngw", ".jgw", ".jpgw", ".bpw", ".wld")
_OF_RASTERS = (*_WORLD_FILES, ".prj", ".rpb", "_rpc.txt")
_MORE_THAN_STATISTICS = re.compile(rb"<(SRS|GeoTransform|GCPList|NoDataValue|Scale|Offset)\b")


def orientation_of(image: str) -> str | None:
    """The path of the MATLAB file in which SPM would keep the affine of an image."""
    found = _BRAIN_IMAGE.fullmatch(image)
    return found[1] + ".mat" if found else None


def _sidecars(path: Path) -> list[Path]:
    if orientation := orientation_of(str(path)):
        found = Path(orientation)
        return [found] if found.is_file() and found.stat().st_size < _MOST_ORIENTATION_BYTES else []
    if path.suffix.lower() not in _RASTERS:
        return []
    stem = str(path.with_suffix(""))  # as text, since this runs for every file of a stack
    names = [stem + ending for usual in _OF_RASTERS for ending in (usual, usual.upper())]
    present = {name.lower(): Path(name) for name in [*names, f"{path}.msk"] if os.path.isfile(name)}
    extra = Path(f"{path}.aux.xml")
    is_needed = extra.is_file() and _MORE_THAN_STATISTICS.search(extra.read_bytes())
    return [*present.values(), *[extra] * bool(is_needed)]


def sidecar_warnings(files: Sequence[str]) -> list[str]:
    """`files` are all that are in the archive."""
    taken, missing = set(map(Path, files)), set()
    for path in taken:
        with suppress(OSError):  # such as a name that is too long with one more ending
            missing |= set(_sidecars(path)) - taken
    names = listing(sorted(path.name for path in missing))
    text = f"readers also use {names}, which the archive lacks; keep that beside the image"
    return [text] if missing else []
