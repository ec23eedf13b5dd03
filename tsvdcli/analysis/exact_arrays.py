"""Arrays in which no error is small: those that say where values are, and those of codes."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from tsvdcli.analysis.declaration import Attributes, Declaration, text_of
from tsvdcli.core.arrays import DType

COORDINATES = "coordinates or geometry"
LABELS = "declared labels or a mask"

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


def enclosing_groups(name: str) -> Iterator[str]:
    """The paths of the groups around an array, from the nearest to the root, which is ''."""
    while name:
        name = posixpath.dirname(name)
        yield name


def ome_attributes(group: Attributes) -> Attributes:
    """OME-Zarr 0.5 moved its attributes under one key."""
    inner = group.get("ome")
    return inner if isinstance(inner, Mapping) else group


def _references(group: str, attributes: Attributes) -> Iterator[str]:
    """Whole paths, and bare names as they stand, since readers search for those."""
    for key in attributes:
        if _REFERENCE.fullmatch(key):
            text = text_of(attributes, key)
            if key in ("formula_terms", "cell_measures"):  # "term: array", for each
                text = re.sub(r"\w+ *:", " ", text)
            for word in [*text.split(), *re.split(r"[\s:,]+", text)]:
                yield posixpath.normpath(posixpath.join("/", group, word)) if "/" in word else word
        elif key.endswith("_indices"):
            yield posixpath.join("/", group, key.removesuffix("_indices"))


def coordinate_paths(name: str, attributes: Attributes) -> Iterator[list[str]]:
    """For each array that says where this one's values are, its possible names, nearest first."""
    for key in ("coordinates", "bounds", "climatology", "grid_mapping"):
        for word in text_of(attributes, key).replace(":", " ").split():
            joined = (posixpath.join("/", group, word) for group in enclosing_groups(name))
            yield [posixpath.normpath(path).lstrip("/") for path in joined]


def _is_ome_label(name: str, groups: Mapping[str, Attributes]) -> bool:
    for path in enclosing_groups(name):
        declared = ome_attributes(groups.get(path, {}))
        if "image-label" in declared or ("labels" in declared and path.endswith("labels")):
            return True
    return False


def reason_by_name(name: str, dtype: DType) -> str:
    """For an array of any format that lies among others."""
    name = posixpath.basename(name)
    if _PLACE_NAMES.fullmatch(name) or _TIME_NAMES.fullmatch(name):
        return COORDINATES
    return LABELS if dtype.kind in "iu" and _LABEL_NAMES.fullmatch(name) else ""


def _declared_reason(declaration: Declaration, groups: Mapping[str, Attributes]) -> str:
    name, standard = posixpath.basename(declaration.name), declaration.text("standard_name")
    around = [groups.get(path, {}) for path in enclosing_groups(declaration.name)]
    classes = [found for group in around if (found := text_of(group, "NX_class"))]
    is_wrf = "MemoryOrder" in declaration.attributes or any(
        "south_north" in d for d in declaration.dims
    )
    if (
        any(key in declaration.attributes for key in _LABEL_MARKS)
        or declaration.text("dtype") == "bool"  # as xarray stores booleans
        or _LABEL_STANDARD_NAMES.fullmatch(standard)
        or _is_ome_label(declaration.name, groups)
        or (is_wrf and _WRF_LABELS.fullmatch(name))
        or (classes and _NEXUS_LABELS.fullmatch(name))
    ):
        return LABELS
    if (
        any(key in declaration.attributes for key in _PLACE_MARKS)
        or declaration.text("CLASS") == "DIMENSION_SCALE"
        or declaration.text("axis") in ("X", "Y", "Z", "T")
        or declaration.dims == (name,)
        or _PLACE_UNITS.fullmatch(declaration.text("units"))
        or _PLACE_STANDARD_NAMES.fullmatch(standard)
        or _PLACE_NAMES.fullmatch(name)
        or (is_wrf and _WRF_GEOMETRY.fullmatch(name))
        or (classes and _NEXUS_GEOMETRY.fullmatch(name))
        or any(map(_NEXUS_GEOMETRY_CLASSES.fullmatch, classes))
    ):
        return COORDINATES
    return ""


def declared_reasons(
    declarations: Sequence[Declaration], groups: Mapping[str, Attributes], links: Mapping[str, str]
) -> dict[str, str]:
    """For each array, why it must stay exact, or ''."""
    owners = [(posixpath.dirname(h.name), h.attributes) for h in declarations] + [*groups.items()]
    named = {word for owner in owners for word in _references(*owner)}
    by_name = {declaration.name: declaration for declaration in declarations}
    reasons = dict.fromkeys(by_name, "")
    for path, name in [*zip(by_name, by_name, strict=True), *links.items()]:
        if name in reasons and not reasons[name]:
            is_named = "/" + path in named or posixpath.basename(path) in named
            reasons[name] = (
                _declared_reason(replace(by_name[name], name=path), groups)
                or COORDINATES * is_named
            )
    return reasons
