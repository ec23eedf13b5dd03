"""The table of file formats. All that other code may know of a format stands in its entry."""

from __future__ import annotations

import importlib
import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any, Literal

from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.pairs import Pair
from tsvdcli.formats.protocol import Contents, Source, Structure
from tsvdcli.formats.views.items import Request, View


class Part(Enum):
    """How a format writes a file of its own kind when only some of the arrays are asked for."""

    VALUES = auto()
    """It writes a new file from the values of the chosen arrays, without the side data."""

    FILTERED = auto()
    """Its writer is given everything, and applies the selection itself."""

    EXTRACT = auto()
    """Its writer is given the chosen arrays, and adds the coordinates that they need."""

    WHOLE = auto()
    """It holds one array under a header, so the part is the whole file."""


@dataclass(frozen=True)
class Format:
    """What a format can do.

    Its module has the functions `read` and `write`. It may have more, under the names of the
    other methods here, and each of those methods says what happens if it does not.
    """

    name: str
    """As an archive's manifest spells it."""

    module: str
    """In this package. It is imported when it is first needed."""

    viewer: str
    """The module in `views` and the function in it that show a file as other programs see it."""

    suffixes: tuple[str, ...] = ()
    """An output with one of these is written in this format, whatever the input was."""

    own_endings: tuple[str, ...] = ()
    """An output with one of these has this format only if the input had it too."""

    part: Part = Part.VALUES

    is_folder: bool = False
    """Whether it is a folder on disk."""

    holds_files: bool = False
    """Whether it holds other inputs, so that --include and --exclude choose files, not arrays."""

    is_one_array: bool = False
    """Whether a new file takes one array only, and an input cannot be archived in part."""

    has_names: bool = False
    """Whether its arrays bear names that the user gave them."""

    has_array_metadata: bool = False
    """Whether its exact arrays count as metadata, so that they do not make it a file of several."""

    is_uncompressed: bool = False
    """Whether a new file takes as many bytes as its values do."""

    has_many_kinds: bool = False
    """Whether it covers several kinds of file, so that its suffix may ask for another of them."""

    has_attributes: bool = True
    """If not, an array's gaps and scale are shown under the attribute names of CF."""

    xarray_reader: Literal["zarr", "hdf5", "netcdf"] | None = None
    """Which of xarray's own readers can open its outline."""

    @property
    def usual_suffix(self) -> str:
        return next(iter(self.suffixes + self.own_endings), "")

    def _function(self, name: str) -> Any:
        return getattr(importlib.import_module(f"{__package__}.{self.module}"), name, None)

    def read(self, path: Path, selection: Selection) -> Source:
        source: Source = self._function("read")(path, selection)
        return source

    def write(self, path: Path, contents: Contents) -> None:
        self._function("write")(path, contents)

    def view(self, path: Path, request: Request) -> View:
        view: View = pkgutil.resolve_name(f"{__package__}.views.{self.viewer}")(path, request)
        return view

    @property
    def has_outline(self) -> bool:
        return self._function("outline") is not None

    def outline(self, path: Path, contents: Contents) -> list[Variable]:
        """Write the input at `path` without the values of `contents.arrays`, and list its arrays.

        Only the arrays that stayed among the side data can be read. Call it only if `has_outline`.
        """
        members: list[Variable] = self._function("outline")(path, contents)
        return members

    def data_size(self, header: Path) -> int | None:
        """The length of the data file that a header describes, if the format has such headers."""
        size = self._function("data_size")
        return size(header) if size else None

    def on_grids(self, source: Source) -> Source:
        """The source with its stacks laid out on grids that may have holes, if it has stacks."""
        lay_out = self._function("on_grids")
        return lay_out(source) if lay_out else source

    def counts(self, structure: Structure) -> dict[str, int]:
        """The report's keys that count the files of a folder. Other formats have none."""
        return dict(self._function("counts")(structure)) if self.holds_files else {}

    def paths(self, structure: Structure) -> Sequence[str]:
        """The paths that a folder's files, links and empty folders had in the original."""
        return list(self._function("paths")(structure)) if self.holds_files else []

    def reopen(self, path: Path, request: Request, view: View) -> Source:
        """An original folder, with its files stacked as the archive has them. Only for a folder."""
        source: Source = pkgutil.resolve_name(f"{__package__}.views.folder:reopen")(
            path, request, view
        )
        return source

    def is_pair(self, structure: Structure) -> bool:
        """Whether the input was a header and a data file. The header is the last attachment."""
        return "pair" in structure

    def pair_at(self, path: Path, structure: Structure) -> Pair | None:
        """The two files to write, one of which is `path`, if the input was a pair."""
        return Pair.named(path, structure["pair"]) if self.is_pair(structure) else None

    def renamed(self, structure: Structure, name: str) -> Structure:
        """The structure for an output whose `name` has another of the `own_endings`."""
        adapt = self._function("renamed")
        return adapt(structure, name) if adapt else structure


_ENTRIES = (
    Format("npy", "npy", "raw_values:view_npy", (".npy",), is_one_array=True, is_uncompressed=True),
    Format(
        "raw", "raw", "raw_values:view_raw", (".raw", ".bin", ".dat"),
        is_one_array=True, is_uncompressed=True,
    ),
    Format("npz", "npz", "raw_values:view_npz", (".npz",), has_names=True, is_uncompressed=True),
    Format(
        "hdf5", "hdf5", "hdf5:view", (".h5", ".hdf5", ".hdf", ".nc", ".nc4"),
        part=Part.EXTRACT, has_names=True, has_array_metadata=True, xarray_reader="hdf5",
    ),
    Format("mat", "mat", "mat:view", (".mat",), has_names=True),
    Format(
        "mat73", "hdf5", "hdf5:view", own_endings=(".mat",),
        part=Part.EXTRACT, has_names=True, has_array_metadata=True,
    ),
    Format(
        "netcdf", "netcdf", "netcdf:view", own_endings=(".nc", ".cdf"),
        part=Part.FILTERED, has_names=True, has_array_metadata=True, xarray_reader="netcdf",
    ),
    Format(
        "zarr", "zarr_store", "zarr_store:view", (".zarr",),
        part=Part.FILTERED, is_folder=True, has_names=True, xarray_reader="zarr",
    ),
    Format(
        "tiff", "tiff", "pictures:view_tiff", (".tif", ".tiff"),
        is_one_array=True, has_attributes=False,
    ),
    Format(
        "image", "image", "pictures:view_image", (".png",), is_one_array=True, has_many_kinds=True
    ),
    Format("envi", "envi", "raw_values:view_envi", part=Part.WHOLE),
    Format(
        "nifti", "nifti", "raw_values:view_nifti", own_endings=(".nii", ".nii.gz"), part=Part.WHOLE
    ),
    Format(
        "folder", "folder", "folder:view",
        part=Part.FILTERED, is_folder=True, holds_files=True, has_attributes=False,
    ),
)  # fmt: skip
FORMATS = {entry.name: entry for entry in _ENTRIES}
BY_SUFFIX = {suffix: entry for entry in _ENTRIES for suffix in entry.suffixes}
PLAIN_ARRAY = FORMATS["npy"]
"""The format of an array that came from no file, and of an output whose name asks for none."""
