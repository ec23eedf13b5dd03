"""Files that belong beside a data file.

A header such as scene.hdr makes a `Pair` with scene.img, and is archived with it. World files and
their like give an image its place in the world. A .aux.xml file may also declare missing values,
a scale or classes, which then count as if the image itself did. Only the archive of a folder holds
such files, so for a single image the user is warned.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Container, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tsvdcli.analysis.attributes import numbers_in
from tsvdcli.analysis.exactness import LABELS, MIXED_SCALES, Situation, reason_to_keep
from tsvdcli.core.errors import InputError, listing, require
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable, fill_values
from tsvdcli.formats.protocol import UNNAMED, Source

HEADER_SUFFIX = ".hdr"
DATA_SUFFIXES = ("", ".img", ".dat", ".bsq", ".bil", ".bip", ".sli", ".hyspex", ".raw", ".bin")

_RASTERS = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp")
_BRAIN_IMAGE = re.compile(r"(.+)\.(img|hdr|nii|nii\.gz)", re.I | re.S)
_MOST_ORIENTATION_BYTES = 1 << 18
_WORLD_FILES = (".tfw", ".tifw", ".tiffw", ".pgw", ".pngw", ".jgw", ".jpgw", ".bpw", ".wld")
_RARE_WORLD_FILES = (".jpegw", ".jew", ".jpew", ".bmpw")
_OF_RASTERS = (*_WORLD_FILES, *_RARE_WORLD_FILES, ".prj", ".rpb", "_rpc.txt")
_AFTER_THE_NAME = (".aux.xml", ".aux", ".msk", ".ovr", ".hdr", ".xml", ".xmp", ".wld", ".points")
_MORE_THAN_STATISTICS = re.compile(rb"<(SRS|GeoTransform|GCPList|NoDataValue|Scale|Offset)\b")


@dataclass(frozen=True)
class Pair:
    header: Path
    data: Path

    @property
    def is_usual(self) -> bool:
        """Whether the names alone show that the two belong together."""
        return self.data.suffix.lower() in DATA_SUFFIXES or self.header.stem == self.data.name

    def naming(self) -> dict[str, Any]:
        """How either name follows from the other: a.img has a.hdr or, if appended, a.img.hdr."""
        appended = self.header.stem == self.data.name
        return {"header": self.header.suffix, "data": self.data.suffix, "appended": appended}

    @classmethod
    def named(cls, path: Path, naming: Any) -> Pair:
        """The pair that has `path` as one of its files, by a `naming` from an archive."""
        require(isinstance(naming, dict), "the names of its two files are not valid")
        header, data = str(naming.get("header")), str(naming.get(UNNAMED))
        is_plain = f"a{data}" == f"a{Path('a' + data).suffix}" and not set(data) & set("\\\0")
        is_valid = is_plain and header.lower() == HEADER_SUFFIX != data.lower()
        require(is_valid, "the names of its two files are not valid")
        if is_header(path):
            return cls(path, path.with_suffix("" if naming.get("appended") else data))
        stem = path.name if naming.get("appended") else path.stem
        return cls(path.with_name(stem + header), path)


def is_header(path: Path) -> bool:
    return path.suffix.lower() == HEADER_SUFFIX


def header_beside(data: Path) -> Path | None:
    suffixes = HEADER_SUFFIX, HEADER_SUFFIX.upper(), HEADER_SUFFIX.title()
    whole = str(data)  # as text, since this runs for every frame of a folder
    names = (
        stem + suffix for stem in (whole, whole.removesuffix(data.suffix)) for suffix in suffixes
    )
    return next(map(Path, filter(os.path.isfile, names)), None)


def _data_beside(header: Path, size: int | None) -> Path:
    namesakes = [
        path
        for path in sorted(header.parent.iterdir())
        if header.stem in (path.name, path.stem) and path.is_file() and not is_header(path)
    ]
    usual = [p for p in namesakes if Pair(header, p).is_usual]
    fitting = [path for path in namesakes if path.stat().st_size == size]
    found = [path for path in usual if path.stat().st_size >= (size or 0)] or usual or fitting
    if not found:
        raise InputError(
            f"it is a header, and no data file such as {header.stem}.img lies beside it; "
            "put both in one folder, under one name"
        )
    if len(found) > 1:
        raise InputError(
            f"it may be the header of {found[0].name} or {found[1].name}; name the data file"
        )
    return found[0]


def pair_of(path: Path, data_size: Callable[[Path], int | None]) -> Pair:
    """The pair that has `path` as one of its files. `data_size` is as in `Format`."""
    if is_header(path):
        return Pair(path, _data_beside(path, data_size(path)))
    header = header_beside(path)
    if header is None:
        raise InputError("its header is missing; put that beside it, with a name ending in .hdr")
    return Pair(header, path)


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


def is_referred_to(image: str, folded_names: Container[str]) -> bool:
    """Whether readers find other files by this image's name. The names are case-folded."""
    name = image.casefold()
    stem = os.path.splitext(name)[0]
    endings = [stem + end for end in _OF_RASTERS] + [name + end for end in _AFTER_THE_NAME]
    return any(other in folded_names for other in endings)


def has_sidecars(path: Path) -> bool:
    with suppress(OSError):
        return bool(_sidecars(path))
    return False


def _bands_beside(raster: Path) -> tuple[list[Any], list[str]]:
    """The elements of its .aux.xml file that describe a band, and any list of missing values."""
    names = filter(os.path.isfile, (f"{raster}.aux.xml", f"{raster}.AUX.XML"))
    if name := next(names, None):
        from xml.etree import ElementTree

        with suppress(ElementTree.ParseError):  # GDAL passes over such a file too
            text = Path(name).read_bytes().decode("utf-8-sig", "replace")
            root = ElementTree.fromstring(text.lstrip())
            listed = root.findtext("Metadata/MDI[@key='NODATA_VALUES']", "")
            return root.findall("PAMRasterBand"), listed.split()
    return [], []


def _numbers(texts: Iterable[str]) -> list[float]:
    words = (text.strip().replace(",", ".") for text in texts)
    return numbers_in([int(word) if re.fullmatch(r"-?\d+", word) else word for word in words])


def _as_declared(array: Variable, bands: list[Any], marks: list[str]) -> Variable:
    marks = [*marks, *(band.findtext("NoDataValue", "") for band in bands)]
    array = replace(array, fills=fill_values(array.dtype, [*array.fills, *_numbers(marks)]))
    scalings = [
        (scale, offset)
        for band in bands
        if band.find("Scale") is not None or band.find("Offset") is not None
        for scale in _numbers([band.findtext("Scale", "1")])
        for offset in _numbers([band.findtext("Offset", "0")])
    ]
    axis = array.channel_axis
    scalings += [array.scaling] * (len(scalings) < (1 if axis is None else array.shape[axis]))
    has_classes = any(
        band.find(path) is not None
        for band in bands
        for path in ("CategoryNames", "ColorTable", "Metadata/MDI[.='thematic']")
    )
    reason = array.reason or LABELS * has_classes or MIXED_SCALES * (len(set(scalings)) > 1)
    if len(set(scalings)) == 1:
        array = replace(array, scaling=(float(scalings[0][0]), float(scalings[0][1])))
    return array.with_reason(reason)


def apply_sidecars(source: Source, selection: Selection) -> None:
    """Give a raster's arrays what its .aux.xml file declares, as GDAL does."""
    bands, marks = _bands_beside(source.pair[1] if source.pair else source.path)
    for number, array in enumerate(source.variables if bands or marks else ()):
        array = _as_declared(array, bands, marks)
        if array.reason:
            situation = Situation.of(array.name, selection, is_imagery=True)
            array = array.with_reason(reason_to_keep(array, situation))
        source.variables[number] = array


def sidecar_warnings(files: Sequence[str]) -> list[str]:
    """`files` are all that are in the archive."""
    taken, missing = set(map(Path, files)), set()
    for path in taken:
        with suppress(OSError):  # such as a name that is too long with one more ending
            missing |= set(_sidecars(path)) - taken
    names = listing(sorted(path.name for path in missing))
    text = f"readers also use {names}, which the archive lacks; keep that beside the image"
    return [text] if missing else []
