"""Attributes are read as netCDF4 and xarray read them."""

import netCDF4
import numpy as np
import pytest
import xarray

from tsvdcli.analysis.conventions import interpret
from tsvdcli.analysis.exactness import COORDINATES, LABELS, reason_for_member
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable

EVERY_SHORT = np.arange(-(2**15), 2**15).astype("i2")


def cube(name, dims=(), dtype="f4", **attributes):
    return Variable(name, (4, 5, 6), np.dtype(dtype), dims=tuple(dims), attributes=attributes)


def stored_as(values, attributes):
    return Variable("v", values.shape, values.dtype, values.__getitem__, attributes=attributes)


def channel_axes(variable):
    return () if variable.channel_axis is None else (variable.channel_axis, *variable.watched_axes)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "attributes",
    [
        {},
        {"_FillValue": np.int16(7), "missing_value": np.int16([-3, 9])},
        {"valid_range": np.int16([-5, 900]), "scale_factor": 0.5, "add_offset": -4.0},
        {"valid_min": 3.0, "scale_factor": 2.0},
        {"_Unsigned": "true", "_FillValue": np.int16(-1), "valid_range": np.int16([2, -6])},
        {"_Unsigned": "true", "_FillValue": np.int16(-9), "valid_max": np.int16(-100)},
    ],
    ids=lambda attributes: "+".join(attributes),
)
def test_values_and_gaps_are_those_of_netcdf4(attributes):
    with netCDF4.Dataset("a.nc", "w", diskless=True) as file:
        axis = file.createDimension("x", EVERY_SHORT.size)
        variable = file.createVariable("v", "i2", [axis], fill_value=attributes.get("_FillValue"))
        variable[:] = EVERY_SHORT
        variable.setncatts({key: attributes[key] for key in attributes.keys() - {"_FillValue"}})
        expected = variable[:]
    ours = interpret([stored_as(EVERY_SHORT, attributes)], netcdf=True)["v"]
    values, (low, high), (scale, offset) = ours.read(), ours.valid, ours.scaling
    gaps = np.isin(values, ours.fills) | (values < low) | (values > high)
    np.testing.assert_array_equal(gaps, expected.mask)
    np.testing.assert_array_equal(values[~gaps] * scale + offset, expected.compressed())


def test_unsigned_false_gives_the_values_of_xarray():
    stored, attributes = np.arange(256, dtype="u1"), {"_Unsigned": "false"}
    expected = xarray.decode_cf(xarray.Dataset({"v": ("x", stored, attributes)}))["v"].values
    values = interpret([stored_as(stored, attributes)])["v"].read()
    np.testing.assert_array_equal(values, expected, strict=True)


@pytest.mark.parametrize(("scale", "valid"), [(0.5, (-99, 101)), (-0.5, (-101, 99))])
def test_a_range_of_fractions_on_packed_integers_is_in_unpacked_units(scale, valid):
    header = cube("v", dtype="i2", scale_factor=scale, add_offset=200, valid_range=[150.5, 250.5])
    assert interpret([header])["v"].valid == valid


@pytest.mark.parametrize(
    "spell", [str, str.encode, np.bytes_, lambda s: np.array([s], object), lambda s: [s + "\0"]]
)
def test_text_may_have_any_string_type(spell):
    found = interpret(
        [cube("v", dtype="i1", _Unsigned=spell("true"), coordinates=spell("p q")), cube("q")]
    )
    assert (found["v"].dtype, found["v"].reason, found["q"].reason) == (
        "u1",
        "",
        COORDINATES,
    )


@pytest.mark.parametrize(
    "reference",
    [
        {"coordinates": "t /grid/p"},
        {"bounds": "../grid/p"},
        {"climatology": "../grid/./p"},
        {"formula_terms": "v: a ps: /grid/p"},
        {"cell_measures": "volume:/grid/p"},
        {"grid_mapping": "crs: /grid/p"},
        {"node_coordinates": "/grid/p"},
    ],
    ids=str,
)
def test_a_reference_by_path_finds_that_array_alone(reference):
    found = interpret([cube("model/v", **reference), cube("grid/p"), cube("model/p")])
    assert [variable.reason for variable in found.values()] == ["", COORDINATES, ""]


WRF = ("Time", "south_north", "west_east")
GROUPS = {
    "entry": {"NX_class": b"NXentry"},
    "entry/moves": {"NX_class": "NXtransformations"},
    "entry/plot": {"NX_class": "NXdata", "axes": np.array(["qx", "."], object)},
    "old": {"image-label": {}},
    "new": {"ome": {"image-label": {}}},
    "labels": {"labels": ["cells"]},
    "study": {"labels": ["cat", "dog"]},
}


@pytest.mark.parametrize(
    ("header", "declared_reason"),
    [
        (cube("a", units="degrees_east"), COORDINATES),
        (cube("a", units="degrees"), ""),
        (cube("a", units="degrees_C"), ""),
        (cube("a", units="days since 1990-01-01"), COORDINATES),
        (cube("a", standard_name="projection_x_coordinate"), COORDINATES),
        (cube("a", standard_name="air_pressure"), ""),
        (cube("geo/Latitude"), COORDINATES),
        (cube("latent"), ""),
        (cube("a", flag_masks=[1, 2]), LABELS),
        (cube("a", standard_name="land_binary_mask"), LABELS),
        (cube("MAPFAC_MX", WRF), COORDINATES),
        (cube("F", WRF), COORDINATES),
        (cube("F"), ""),
        (cube("T2", WRF), ""),
        (cube("LU_INDEX", WRF), LABELS),
        (cube("entry/moves/omega"), COORDINATES),
        (cube("entry/plot/qx"), COORDINATES),
        (cube("entry/plot/data"), ""),
        (cube("entry/detector/pixel_mask"), LABELS),
        (cube("entry/detector/polar_angle"), COORDINATES),
        (cube("distance"), ""),
        (cube("old/0"), LABELS),
        (cube("new/0"), LABELS),
        (cube("labels/cells/0"), LABELS),
        (cube("study/photos"), ""),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_roles_and_rules_that_override_them(header, declared_reason):
    variable = interpret([header], GROUPS)[header.name]
    assert reason_for_member(variable, Selection()) == declared_reason
    assert not reason_for_member(variable, Selection(rules=[("*", True)]))
    assert reason_for_member(variable, Selection(rules=[("*", False)]))


def test_a_role_reaches_an_array_through_a_link():
    assert interpret([cube("raw/a")], GROUPS, {"entry/plot/qx": "raw/a"})["raw/a"].reason


@pytest.mark.parametrize(
    ("dims", "coordinate", "axis"),
    [
        ("tky", {"axis": "Z"}, 1),
        ("tky", {"positive": "down"}, 1),
        ("kty", {"units": "hPa"}, 0),
        ("tky", {"units": "m"}, None),
        ("zyx", {}, None),
        ("cyx", {}, 0),
        ("abc", {}, None),
        (("Time", "bottom_top", "x"), {}, 1),
        (("y", "x", "band"), {}, 2),
        (("height", "width", "n"), {}, None),
    ],
)
def test_the_axis_of_levels_or_channels(dims, coordinate, axis):
    headers = [
        cube("g/v", dims),
        Variable("k", (5,), np.dtype("f4"), dims=("k",), attributes=coordinate),
    ]
    assert channel_axes(interpret(headers)["g/v"]) == (() if axis is None else (axis,))


def test_ome_zarr_names_its_axes():
    axes = [{"name": "y"}, {"name": "stain", "type": "channel"}, {"name": "x"}]
    variable = interpret([cube("0")], {"": {"ome": {"multiscales": [{"axes": axes}]}}})["0"]
    assert (variable.dims, channel_axes(variable)) == (("y", "stain", "x"), (1,))
