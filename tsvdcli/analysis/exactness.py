"""Whether an array is compressed or stays exact, and the reason that the user is given.

One table decides, for every container: `_TABLE`, which `reason_to_keep` reads. It goes by the
array, by what is declared about it, and by its `Situation`. A format asks when it takes its file
apart, and the pipeline asks again once it knows the target and what else the input holds.

A format declares through the variable's own `reason`. `declared_reasons` finds those that follow
from attributes.

Labels that only their values reveal are found later, by `tsvdcli.analysis.labels`.
"""

from __future__ import annotations

import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tsvdcli.analysis.attributes import enclosing_groups, ome_attributes, text_of
from tsvdcli.core.arrays import Array, DType, is_numeric, spread
from tsvdcli.core.bound import UNSCALED
from tsvdcli.core.selection import Selection
from tsvdcli.core.statistics import Statistics
from tsvdcli.core.variable import Attributes, Variable

# Reasons that always hold.
NOT_NUMBERS = "not numbers"
EMPTY = "empty"
RULED = "a rule asks for it"

# Reasons that give way to a rule or to --dataset.
FEW_AXES = "fewer than three axes"
FEW_AXES_UNASKED = "fewer than three axes, and no target"
NOT_CHOSEN = "needed by a chosen array"
COORDINATES = "coordinates or geometry"
LABELS = "declared labels or a mask"
MIXED_SCALES = "bands of different scales"
MOSTLY_UNWRITTEN = "nearly all of it is unwritten"
TOO_SMALL = "too small to gain"
MIXED_TABLE = "a table of mixed columns"
NESTED = "inside a struct or cell"
OVERVIEW = "an overview"
PREMULTIPLIED_ALPHA = "premultiplied alpha"
MASKS = "masks"
BESIDE_IMAGES = "beside images"
BESIDE_FRAMES = "several arrays in one file, beside files of one"

# Reasons that give way only to a rule. A paletted PNG that is named is read as its colours.
PALETTE = "labels with a palette"
GLOBAL_VARIABLE = "a global variable"

ONLY_CHOSEN = "only the chosen datasets are in the archive; keep the original for the rest"

_LEAST_BYTES = 1024
"""A smaller array would save less than its share of an archive's overhead."""

# Attributes that name other arrays, in CF, UGRID and NeXus.
_REFERENCE = re.compile(
    r"(\w+_)?coordinates|\w+_connectivity|bounds|climatology|grid_mapping|formula_terms"
    r"|cell_measures|geometry|(part_)?node_count|interior_ring|axes|depends_on"
)
_PLACE_UNITS = re.compile(
    r"degrees?[ _]?(north|east|south|west|[ne]|latitude|longitude)|\w+ +since +-?\d.*", re.I
)
_PLACE_STANDARD_NAMES = re.compile(
    r"(grid_)?(latitude|longitude)|projection_\w+_coordinate|time|cell_(area|thickness)"
)
_PLACE_NAMES = re.compile(
    r"(nav_|geo|grid_|[xtu])?(lat|lon|long|latitude|longitude)s?(_?(rho|psi|[uvtcm]|2d|bnds))?"
    r"|g(lam|phi)[tuvf]|gdep[tw](_0|_1d)?|e[12][tuvf]|e3[tuvf]?w?_(0|1d)|mbathy",  # NEMO's mesh
    re.I,
)
_TIME_NAMES = re.compile(r"(valid_)?times?|time_?stamps?", re.I)
_LABEL_NAMES = re.compile(r"(\w+_|[tuvf])?(label|mask|segmentation)s?", re.I)
_PLACE_MARKS = ("_CoordinateAxisType", "cf_role", "transformation_type")
_LABEL_MARKS = ("flag_values", "flag_masks", "flag_meanings", "PALETTE")
_LABEL_STANDARD_NAMES = re.compile(r".*(_flag|_mask)|(area|soil)_type|region|land_cover\w*")

_WRF_GEOMETRY = re.compile(
    r"(X|C)(LAT|LONG)(_\w)?|MAPFAC_\w+|MF_VX_INV|(SIN|COS)ALPHA(_\w)?|[EF]|HGT(_\w)?"
)
_WRF_LABELS = re.compile(r"LU_INDEX|\w*MASK|XLAND|LANDSEA|IVGTYP|ISLTYP|SC[TB]_DOM")
_NEXUS_GEOMETRY_CLASSES = re.compile(
    r"NX(transformations|\w*geometry|translation|orientation|shape|positioner|detector_module)"
)
_NEXUS_GEOMETRY = re.compile(
    r"[xyz]_pixel_(offset|size)|\w+_angle|distance|(orientation|ub)_matrix|[xyz]_translation"
)
_NEXUS_LABELS = re.compile(r"(\w+_)?mask(_\d+)?|detector_number|image_key")

_MOST_COLUMNS = 64
_ROWS = 2048
_UNLIKE = 30
"""Columns are different quantities if their sizes, or their deviations, differ by this factor."""


@dataclass(frozen=True)
class Situation:
    """All that bears on an array beside its variable. The defaults are those of one that is alone.

    `wish` is the user's, as `Selection.compresses` gives it, and `by_rule` says that a rule and not
    --dataset has made it. The array `is_member` if it lies among arrays that are known by name.
    It `is_imagery` if it is a picture or a sequence of frames, whose axes then do not matter.
    """

    selection: Selection = Selection()
    wish: bool | None = None
    by_rule: bool = False
    is_alone: bool = True
    is_member: bool = False
    is_imagery: bool = False
    has_target: bool = True

    # In a folder. A file `has_one_array` if all else in it is metadata.
    as_is: str = ""
    is_masks: bool = False
    is_picture: bool = False
    has_one_array: bool = True
    beside_pictures: bool = False
    beside_frames: bool = False

    @classmethod
    def of(cls, name: str, selection: Selection, **more: bool) -> Situation:
        """That of the array which has this name in its file."""
        wish, by_rule = selection.compresses(name), selection.has_lossy_rule(name)
        return cls(selection, wish, by_rule, as_is=selection.as_is.get(name, ""), **more)


def _is_beside_images(s: Situation) -> bool:
    is_asked = s.is_picture or s.selection.stack or s.selection.each
    return s.has_one_array and s.beside_pictures and not is_asked


def _is_beside_frames(s: Situation) -> bool:
    return not s.has_one_array and s.beside_frames and not s.selection.each


def _has_few_axes(v: Variable, s: Situation) -> bool:
    is_among_others = s.is_member or not s.is_alone
    return is_among_others and not s.is_imagery and len(v.shape) < 3 - s.selection.matrices


def _needs_a_target(v: Variable, s: Situation) -> bool:
    """Whole numbers may be classes, ids or counts. Files that only share a size may be anything."""
    axes = v.frame_axes if v.files else len(v.shape)
    if s.has_target or s.is_imagery or axes >= 3 or (s.selection.matrices and axes == 2):
        return False
    return len(v.files) > 1 or _holds_whole_numbers(v)


def _is_table(v: Variable, s: Situation) -> bool:
    return s.selection.matrices and not s.is_alone and len(v.shape) == 2 and is_mixed_table(v)


# What it takes to compress an array in spite of a reason.
_NOTHING, _A_RULE, _ITS_NAME = range(3)

_OF_FILES: Sequence[tuple[int, Callable[[Situation], str]]] = (
    (_NOTHING, lambda s: s.as_is),
    (_NOTHING, lambda s: RULED * (s.wish is False)),
    (_ITS_NAME, lambda s: MASKS * s.is_masks),
    (_ITS_NAME, lambda s: BESIDE_IMAGES * _is_beside_images(s)),
    (_ITS_NAME, lambda s: BESIDE_FRAMES * _is_beside_frames(s)),
)
_TABLE: Sequence[tuple[int, Callable[[Variable, Situation], str]]] = (
    (_NOTHING, lambda v, s: NOT_NUMBERS * (not is_numeric(v.dtype))),
    (_NOTHING, lambda v, s: EMPTY * (0 in v.shape)),
    (_NOTHING, lambda v, s: reason_for_file(s)),
    (_ITS_NAME, lambda v, s: v.reason * (v.reason != GLOBAL_VARIABLE)),
    (_ITS_NAME, lambda v, s: FEW_AXES * _has_few_axes(v, s)),
    (_A_RULE, lambda v, s: v.reason * (v.reason in (PALETTE, GLOBAL_VARIABLE))),
    (_ITS_NAME, lambda v, s: TOO_SMALL * (not s.is_alone and v.nbytes < _LEAST_BYTES)),
    (_ITS_NAME, lambda v, s: "" if s.is_alone else reason_by_name(v.name, v.dtype)),
    (_ITS_NAME, lambda v, s: FEW_AXES_UNASKED * _needs_a_target(v, s)),
    (_ITS_NAME, lambda v, s: MIXED_TABLE * _is_table(v, s)),
)
"""The first reason that holds is given. The last two rows may read values."""


def _gives_way(way_out: int, s: Situation) -> bool:
    return bool(s.wish) and (way_out == _ITS_NAME or (way_out == _A_RULE and s.by_rule))


def reason_for_file(situation: Situation) -> str:
    """Why all arrays of a file stay exact, whatever they are like, or ''."""
    rows = (reason for way_out, reason in _OF_FILES if not _gives_way(way_out, situation))
    return next(filter(None, (reason(situation) for reason in rows)), "")


def reason_to_keep(variable: Variable, situation: Situation) -> str:
    """Why an array stays exact, or ''."""
    rows = (reason for way_out, reason in _TABLE if not _gives_way(way_out, situation))
    return next(filter(None, (reason(variable, situation) for reason in rows)), "")


def reason_for_member(variable: Variable, selection: Selection, declared: str = "") -> str:
    """The same in a file of named arrays, whose format may have `declared` a further reason."""
    variable = variable.with_reason(variable.reason or declared)
    return reason_to_keep(variable, Situation.of(variable.name, selection, is_member=True))


@np.errstate(invalid="ignore")  # of signalling NaNs
def are_whole_numbers(values: Array) -> bool:
    """Floats so large that they can have no fraction do not count, and NaN is passed over."""
    if values.dtype.kind != "f":
        return values.dtype.kind in "iu"
    has_fraction = np.abs(values - np.rint(values)) > 0
    is_huge = np.isfinite(values) & (np.abs(values) > 2.0 ** np.finfo(values.dtype).nmant)
    return not (has_fraction | is_huge).any()


def _holds_whole_numbers(variable: Variable) -> bool:
    if variable.scaling != UNSCALED or variable.dtype.kind != "f":
        return variable.scaling == UNSCALED and variable.dtype.kind in "iu"
    for region, values in variable.blocks():
        missing = variable.missing_in(values, region)
        if not are_whole_numbers(values if missing is None else values[~missing]):
            return False
    return True


def reason_by_name(name: str, dtype: DType) -> str:
    """The reason that the name alone gives, in any format, or ''."""
    name = posixpath.basename(name)
    if _PLACE_NAMES.fullmatch(name) or _TIME_NAMES.fullmatch(name):
        return COORDINATES
    return LABELS if dtype.kind in "iu" and _LABEL_NAMES.fullmatch(name) else ""


def reason_warnings(reasons: Mapping[str, str], advice: str = "") -> list[str]:
    """A warning for each reason among `reasons`, which has one for each array by name."""
    names = defaultdict(list)
    for name, reason in reasons.items():
        names[reason].append(name)
    return [
        (f"{first} and {len(more)} more are" if more else f"{first} is")
        + f" kept byte for byte ({reason})"
        + f"; {advice}" * bool(advice)
        for reason, (first, *more) in names.items()
    ]


def _references(group: str, attributes: Attributes) -> Iterator[str]:
    """The arrays that attributes refer to. A bare name is left so, as readers search for it."""
    for key in attributes:
        if _REFERENCE.fullmatch(key):
            text = text_of(attributes, key)
            if key in ("formula_terms", "cell_measures"):  # "term: array", for each
                text = re.sub(r"\w+ *:", " ", text)
            for word in [*text.split(), *re.split(r"[\s:,]+", text)]:
                yield posixpath.normpath(posixpath.join("/", group, word)) if "/" in word else word
        elif key.endswith("_indices"):
            yield posixpath.join("/", group, key.removesuffix("_indices"))


def _is_ome_label(name: str, groups: Mapping[str, Attributes]) -> bool:
    for path in enclosing_groups(name):
        declared = ome_attributes(groups.get(path, {}))
        if "image-label" in declared or ("labels" in declared and path.endswith("labels")):
            return True
    return False


def _declared_reason(variable: Variable, groups: Mapping[str, Attributes]) -> str:
    name, standard = (
        posixpath.basename(variable.name),
        text_of(variable.attributes, "standard_name"),
    )
    around = [groups.get(path, {}) for path in enclosing_groups(variable.name)]
    classes = [found for group in around if (found := text_of(group, "NX_class"))]
    is_wrf = "MemoryOrder" in variable.attributes or any("south_north" in d for d in variable.dims)
    if (
        any(key in variable.attributes for key in _LABEL_MARKS)
        or text_of(variable.attributes, "dtype") == "bool"  # as xarray stores booleans
        or _LABEL_STANDARD_NAMES.fullmatch(standard)
        or _is_ome_label(variable.name, groups)
        or (is_wrf and _WRF_LABELS.fullmatch(name))
        or (classes and _NEXUS_LABELS.fullmatch(name))
    ):
        return LABELS
    if (
        any(key in variable.attributes for key in _PLACE_MARKS)
        or text_of(variable.attributes, "CLASS") == "DIMENSION_SCALE"
        or text_of(variable.attributes, "axis") in ("X", "Y", "Z", "T")
        or variable.dims == (name,)
        or _PLACE_UNITS.fullmatch(text_of(variable.attributes, "units"))
        or _PLACE_STANDARD_NAMES.fullmatch(standard)
        or _PLACE_NAMES.fullmatch(name)
        or (is_wrf and _WRF_GEOMETRY.fullmatch(name))
        or (classes and _NEXUS_GEOMETRY.fullmatch(name))
        or any(map(_NEXUS_GEOMETRY_CLASSES.fullmatch, classes))
    ):
        return COORDINATES
    return ""


def declared_reasons(
    variables: Sequence[Variable], groups: Mapping[str, Attributes], links: Mapping[str, str]
) -> dict[str, str]:
    """For each array, why it must stay exact, or ''."""
    owners = [(posixpath.dirname(v.name), v.attributes) for v in variables] + [*groups.items()]
    named = {word for owner in owners for word in _references(*owner)}
    by_name = {variable.name: variable for variable in variables}
    reasons = dict.fromkeys(by_name, "")
    for path, name in [*zip(by_name, by_name, strict=True), *links.items()]:
        if name in reasons and not reasons[name]:
            is_named = "/" + path in named or posixpath.basename(path) in named
            reasons[name] = (
                _declared_reason(replace(by_name[name], name=path), groups)
                or COORDINATES * is_named
            )
    return reasons


def is_mixed_table(variable: Variable) -> bool:
    """Whether a matrix is a table whose columns are different quantities.

    The columns may run along either axis. Declared channels or levels are one quantity.
    """
    axis = int(variable.shape[1] <= variable.shape[0])
    if variable.shape[axis] > _MOST_COLUMNS or axis == variable.channel_axis:
        return False
    length, step = variable.shape[1 - axis], _ROWS // 8
    columns, missing = [], []
    for start in np.unique(spread(length, 8) // step * step).tolist():
        region = (slice(start, min(start + step, length)), slice(0, variable.shape[axis]))
        region = region if axis else region[::-1]
        values = variable.read(region)
        found = variable.missing_in(values, region)
        columns.append(np.moveaxis(values, axis, 0))
        missing.append(
            np.moveaxis(np.zeros(values.shape, bool) if found is None else found, axis, 0)
        )
    table, is_missing = np.concatenate(columns, 1), np.concatenate(missing, 1)
    varied = [
        (data, bool((column[~absent] == np.round(column[~absent])).all()))
        for column, absent in zip(table, is_missing, strict=True)
        if (data := Statistics.of(column, absent)).deviation
    ]
    if len(varied) < 2:
        return False
    sizes, deviations = ([getattr(d, key) for d, _ in varied] for key in ("rms", "deviation"))
    is_unlike = any(max(found) / _UNLIKE > min(found) for found in (sizes, deviations))
    return is_unlike or len({is_whole for _, is_whole in varied}) > 1
