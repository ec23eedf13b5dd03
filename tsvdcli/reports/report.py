"""What a command says about one input.

The fields of each class are the keys of its JSON report, in order, so a new key is a new field.
docs/commands.md says what each key means.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields, is_dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tsvdcli.core.arrays import Array


def _optional(default: Any = None, beside: str = "") -> Any:
    """A field that has no key while it is at its default, unless the field `beside` has one."""
    return field(default=default, metadata={"beside": beside})


def _as_json(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_as_json, value))
    if not is_dataclass(value):
        return value
    is_set = {f.name: getattr(value, f.name) != f.default for f in fields(value) if f.metadata}
    return {
        f.name: _as_json(getattr(value, f.name))
        for f in fields(value)
        if not f.metadata or is_set[f.name] or is_set.get(f.metadata["beside"])
    }


class Report:
    """What all reports have. Each kind repeats these fields, to give them their place in its JSON.

    Whoever runs the command fills in `input`, `output` and `seconds`.
    """

    input: str = ""
    output: str | None = None
    error: str | None = None
    warnings: list[str]
    skipped: bool = False
    seconds: float | None = None

    def as_dict(self) -> dict[str, Any]:
        """The keys and values of its JSON."""
        keys: dict[str, Any] = _as_json(self)
        return keys


@dataclass(kw_only=True)
class BareReport(Report):
    """The report on an input that failed, or that was skipped and has no archive to describe."""

    input: str = ""
    output: str | None = None
    error: str | None = _optional()
    warnings: list[str] = field(default_factory=list)
    skipped: bool = _optional(False)
    seconds: float | None = None


@dataclass(frozen=True, kw_only=True)
class PhysicalErrors:
    """An array's errors after the scale and offset that its reader applies."""

    scale: float
    offset: float
    relative_error: float | None
    max_error: float | None
    rmse: float | None


@dataclass(frozen=True, kw_only=True)
class IndexReport:
    """The errors at one index of an axis, such as a channel or a level."""

    relative_error: float | None
    max_error: float | None
    rmse: float | None
    allowed_rmse: float | None
    standard_deviation: float


@dataclass(frozen=True, kw_only=True)
class NoiseReport:
    """The noise's variance is `variance_at_zero` + `gain` · value, and `sigma`² at the mean value.

    An array with `channels` has their means here, and `little_found` only if they all have.
    """

    sigma: float
    gain: float
    variance_at_zero: float | None
    little_found: bool
    channels: list[NoiseReport] | None = _optional()


@dataclass(frozen=True)
class WorstFile:
    """The file of a folder that is furthest off. A file of zeros has no relative error."""

    name: str
    relative_error: float | None


@dataclass(frozen=True)
class ExactIndices:
    axis: int
    indices: list[int]


@dataclass(frozen=True, kw_only=True)
class ArrayReport:
    """One array that an archive holds as tiles. `stored_as_factors` is a bool or "partly"."""

    name: str
    shape: list[int]
    dtype: str
    tensor_shape: list[int] | None
    tubal_rank: int | None
    whole_tubal_rank: int | None
    whole_tensor_shape: list[int] | None
    whole_layout: str | None
    whole_transform: str | None
    whole_parameter_ratio: float | None
    stored_as_factors: bool | str
    relative_error: float | None
    max_error: float | None
    max_relative_error: float | None
    rmse: float | None
    psnr: float | None
    noise: NoiseReport | None
    error_over_noise: float | None
    mean_change: float | None
    physical: PhysicalErrors | None
    by_index: list[IndexReport] | None
    exact: bool
    reason: str | None
    target: dict[str, Any]
    target_is_own: bool
    keep: list[float]
    decided_by: str | None
    decided_axis: int | None
    exact_indices: ExactIndices | None
    valid_range: list[float | None] | None
    of_range: bool
    per: str | int | None
    input_bytes: int
    output_bytes: int
    compression_ratio: float | None
    parameter_ratio: float | None
    coding: str
    layout: str | None
    transform: str | None
    bases: list[str] | None
    stored_ranks: list[int]
    slices_multiplied_out: int
    tiles: int
    tile_shape: list[int]
    parts: list[int] | None

    @property
    def as_seen(self) -> ArrayReport | PhysicalErrors:
        """Its errors on the values that the user's reader returns."""
        return self.physical or self

    @property
    def is_stored_otherwise(self) -> bool:
        """Whether the file holds another tensor than the reported one, or several."""
        is_in_tiles = self.tiles > 1 and self.coding != "plain"
        is_other = is_in_tiles or self.tensor_shape != self.whole_tensor_shape
        return bool(self.whole_tubal_rank and is_other)

    @property
    def leading_rank(self) -> int | None:
        """The whole tensor's rank where it is known, and otherwise the highest of any tile."""
        return self.whole_tubal_rank or self.tubal_rank


@dataclass(frozen=True, kw_only=True)
class KeptArrayReport:
    """An array that stays inside the side data, and so comes back exactly."""

    name: str
    shape: list[int]
    dtype: str
    reason: str


_OF_THE_ONLY_ARRAY = (
    "parameter_ratio", "coding", "layout", "transform", "bases", "stored_ranks",
    "slices_multiplied_out", "tiles", "tile_shape", "physical", "decided_by", "per", "by_index",
    "keep", "target_is_own", "exact", "reason", "decided_axis", "exact_indices", "valid_range",
    "of_range", "max_relative_error", "whole_tensor_shape", "whole_transform",
    "whole_parameter_ratio", "whole_layout", "noise", "error_over_noise", "parts",
)  # fmt: skip
"""The keys of an array that the JSON also has at its top level, in the place of `only_array`."""


@dataclass(kw_only=True)
class ArchiveReport(Report):
    """The report of `compress`, `decompress`, `info`, `verify` and `factors`.

    `only_array` is the one compressed array, or else the one array; it is None if there are
    several. `arrays` is None if the archive holds nothing else. Errors are the worst of any array.
    """

    input: str = ""
    output: str | None = None
    shape: list[int] | None
    dtype: str | None
    tensor_shape: list[int] | None
    tubal_rank: int | None
    tubal_rank_is_estimate: bool
    whole_tubal_rank: int | None
    stored_as_factors: bool | str
    relative_error: float | None
    max_error: float | None
    rmse: float | None
    psnr: float | None
    mean_change: float | None
    worst_file: WorstFile | None
    input_bytes: int
    source_bytes: int | None
    side_data_bytes: int
    output_bytes: int
    compression_ratio: float
    source_ratio: float | None
    partial: bool
    only_array: ArrayReport | None
    target: dict[str, Any]
    target_is_default: bool
    options: dict[str, Any]
    source_format: str
    format_version: int
    seconds: float | None = None
    warnings: list[str]
    images: int | None = _optional()
    other_files: int | None = _optional()
    empty_folders: int | None = _optional()
    passed_over_bytes: int | None = _optional()
    main_array: str | None = _optional(beside="arrays")
    other_bytes: int | None = _optional()
    arrays: list[ArrayReport] | None = _optional()
    kept_arrays: list[KeptArrayReport] | None = _optional()
    header: str | None = _optional()
    sets: int | None = _optional()
    verified_part: str | None = _optional()
    added: int | None = _optional()
    already_present: int | None = _optional()
    lost: list[str] | None = _optional()
    error: str | None = _optional()
    verified: str | None = _optional(beside="error")
    skipped: bool = _optional(False)

    def resize(self, size: int) -> None:
        """The file was written in another form, which takes so many bytes."""
        if self.other_bytes is not None:
            self.other_bytes += size - self.output_bytes
        self.output_bytes, self.compression_ratio = size, self.input_bytes / size
        self.source_ratio = self.source_bytes and self.source_bytes / size

    def leads_with_estimate(self, array: ArrayReport) -> bool:
        """Whether an array's `leading_rank` is an estimate. A whole rank is so only in haste."""
        is_fast = self.options.get("effort") == "fast"
        return self.tubal_rank_is_estimate and (is_fast or not array.whole_tubal_rank)

    def as_dict(self) -> dict[str, Any]:
        keys: dict[str, Any] = {}
        for key, value in super().as_dict().items():
            if key == "only_array":
                keys |= {name: value and value[name] for name in _OF_THE_ONLY_ARRAY}
            else:
                keys[key] = value
        return keys

    @property
    def all_arrays(self) -> list[ArrayReport]:
        """Every array that is stored as tiles, in the archive's order."""
        return self.arrays or ([self.only_array] if self.only_array else [])

    @property
    def main(self) -> ArrayReport | None:
        """The array that stands for the archive in a table: the one that `main_array` names."""
        if self.arrays is None:
            return self.only_array
        return next((array for array in self.arrays if array.name == self.main_array), None)

    @property
    def is_physical(self) -> bool:
        """Whether the bounds are in the units after scale and offset."""
        return bool(self.options.get("physical"))


@dataclass(frozen=True, kw_only=True)
class SpectrumRow:
    """What one tolerance would give."""

    tolerance: float
    rmse: float
    tensor_shape: list[int]
    layout: str
    tubal_rank: int
    whole_tubal_rank: int | None
    parameter_ratio: float
    estimated_bytes: int
    estimated_compression_ratio: float
    error_over_noise: float | None


@dataclass(frozen=True, kw_only=True)
class ArraySpectrum:
    name: str
    shape: list[int]
    dtype: str
    tensor_shape: list[int]
    layout: str
    transform: str
    input_bytes: int
    standard_deviation: float
    noise: NoiseReport | None
    spectrum: list[SpectrumRow]
    error_by_rank: list[float]


@dataclass(kw_only=True)
class SpectrumReport(Report):
    """The report of `spectrum`. In JSON, the keys of a single array stand in place of `arrays`."""

    input: str = ""
    arrays: list[ArraySpectrum]
    source_bytes: int | None
    seconds: float | None = None
    warnings: list[str]

    def as_dict(self) -> dict[str, Any]:
        keys = super().as_dict()
        if len(self.arrays) > 1:
            return keys
        return {"input": self.input, **keys.pop("arrays")[0], **keys}


@dataclass(kw_only=True)
class ArrayCompletion:
    """What was filled in one array."""

    name: str
    shape: list[int]
    dtype: str
    frame_axis: int | None
    gaps: int
    filled: int
    gaps_left: int
    places_never_known: int
    estimated_rmse: float | None
    preparation: str | None
    rejected_frame_axis: int | None = _optional()


@dataclass(kw_only=True)
class CompletionReport(ArrayCompletion, Report):
    """The report of `complete`. `arrays` is None if there is only one.

    The counts add up over the arrays. The other fields are those of the array that gained most.
    """

    warnings: list[str]
    arrays: list[ArrayCompletion] | None = _optional()
    seconds: float | None = _optional()
    input: str = _optional("")
    output: str | None = _optional()


@dataclass(frozen=True)
class Frame:
    """One picture of an array, as floats with NaN for missing values.

    `name` is that of its file, or else its index in NumPy's syntax.
    """

    name: str
    original: Array
    restored: Array
    rmse: float


@dataclass
class Figures:
    """What the page draws of one array. The first of the frames is the worst.

    `by_brightness` has three rows: a brightness, and the noise and the RMSE there.
    """

    frames: list[Frame] = field(default_factory=list)
    frame_errors: Array | None = None
    error_by_rank: Array | None = None
    by_brightness: Array | None = None


@dataclass
class Outcome:
    """A report, with what is not in its JSON. `figures` are keyed by the number of their array."""

    report: Report
    figures: dict[int, Figures] = field(default_factory=dict)
    wrong_usage: bool = False
