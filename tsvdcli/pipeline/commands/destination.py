"""Which files an archive is restored as, and in which format."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tsvdcli.archive.manifest import Manifest
from tsvdcli.errors import OptionError
from tsvdcli.formats.pairs import Pair, is_header
from tsvdcli.formats.registry import BY_SUFFIX, FOLDER_FORMATS
from tsvdcli.pipeline.files import STREAM, is_special
from tsvdcli.pipeline.job import Job

_GZIP = ".gz"
# Endings that ask for the archive's own format, besides the one that the input had.
_OWN_ENDINGS = {"mat73": (".mat",), "netcdf": (".nc", ".cdf"), "nifti": (".nii", ".nii.gz")}
_NOT_WRITTEN = (
    ".csv", ".txt", ".gif", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".tsvd", ".nii", ".nii.gz",
    ".hdr",
)  # fmt: skip


@dataclass(frozen=True)
class Destination:
    """`structure` is the archive's, if `format` is the input's. A pair also has a `header`."""

    path: str
    format: str
    structure: dict[str, Any] | None = None
    header: Path | None = None

    @property
    def is_own(self) -> bool:
        return self.structure is not None


def default_name(name: str, manifest: Manifest, is_part: bool) -> str:
    """`a.npy.tsvd`, `a.tsvd` and `a.npz` all come back as `a.npy`, if that is what went in."""
    stem = Path(name).stem if Path(name).suffix else Path(name).name + ".restored"
    if "pair" in manifest.structure and is_header(Path(stem)):
        stem = Path(stem).stem  # it is named for the data file, and the header follows
    suffix = manifest.suffix
    stem = stem[: -len(suffix)] if suffix and stem.lower().endswith(suffix.lower()) else stem
    if is_part:
        return stem + ".slice.npy"
    return stem + ".restored" * (stem + suffix == Path(name).name) + suffix


def _as_it_was(path: str, manifest: Manifest) -> Destination:
    structure = dict(manifest.structure)
    if "pair" in structure and not is_special(path):
        pair = Pair.named(Path(path), structure["pair"])
        return Destination(str(pair.data), manifest.format, structure, pair.header)
    ending = path.lower()
    is_renamed = not ending.endswith(manifest.suffix.lower())
    if manifest.format == "nifti" and is_renamed and ending.endswith(_OWN_ENDINGS["nifti"]):
        stamp = structure.pop("gzip", {})
        structure |= {"gzip": stamp} if ending.endswith(_GZIP) else {}
    return Destination(path, manifest.format, structure)


def destination_of(job: Job, manifest: Manifest) -> Destination:
    """The output's suffix names its format. Any other suffix means the input's."""
    own, path = manifest.format, job.other
    is_folder = path.endswith("/") and own in FOLDER_FORMATS
    name = "" if is_folder else Path(path).name.lower()
    named = BY_SUFFIX.get(Path(name).suffix)
    endings = (".hdr",) if "pair" in manifest.structure else _OWN_ENDINGS.get(own, ())
    ends_as_own = name.endswith((*endings, manifest.suffix.lower() or "/"))
    if not named and name.endswith(_NOT_WRITTEN) and (not ends_as_own or job.index is not None):
        ending = next(filter(name.endswith, _NOT_WRITTEN))
        advice = "write .npy or .png" if ends_as_own else "leave out -o, or write .npy or .png"
        raise OptionError(
            f"{'a slice' if ends_as_own else 'it'} cannot be restored as {ending}; {advice}"
        )
    if job.index is not None or (path == STREAM and own in FOLDER_FORMATS):
        return Destination(path, named or "npy")
    if not named or ends_as_own or named == own != "image":
        return _as_it_was(path, manifest)
    return Destination(path, named)
