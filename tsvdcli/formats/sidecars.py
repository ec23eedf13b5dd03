"""Files beside an image that give it its place in the world, and are not in its archive."""

from __future__ import annotations

import re
from pathlib import Path

from tsvdcli.errors import listing
from tsvdcli.formats.protocol import Source

_WORLD_FILES = (".tfw", ".tifw", ".tiffw", ".pgw", ".pngw", ".jgw", ".jpgw", ".bpw", ".wld")
_OF_RASTERS = (*_WORLD_FILES, ".prj", ".rpb", "_rpc.txt")
_MORE_THAN_STATISTICS = re.compile(rb"<(SRS|GeoTransform|GCPList|NoDataValue|Scale|Offset)\b")


def _sidecars(path: Path, source: Source) -> list[Path]:
    if source.format == "nifti" and source.pair:  # SPM keeps an Analyze image's affine there
        return [found for found in [path.with_suffix(".mat")] if found.is_file()]
    if source.format not in ("tiff", "image"):
        return []
    names = [path.stem + ending for usual in _OF_RASTERS for ending in (usual, usual.upper())]
    present = filter(Path.is_file, map(path.with_name, [*names, path.name + ".msk"]))
    found = list({file.name.lower(): file for file in present}.values())
    extra = path.with_name(path.name + ".aux.xml")
    if extra.is_file() and _MORE_THAN_STATISTICS.search(extra.read_bytes()):
        found.append(extra)
    return found


def sidecar_warnings(path: Path, source: Source) -> list[str]:
    try:
        names = [file.name for file in _sidecars(path, source)]
    except OSError:  # such as a name that is too long with one more ending
        return []
    text = f"readers also use {listing(names)}, which the archive lacks; keep that beside the image"
    return [text] if names else []
