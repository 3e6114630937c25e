"""The slips of a first comparison."""

import numpy as np
import pytest
import xarray as xr

import gomosjax
from gomosjax import InputError
from gomosjax._files.conventions import label, quantity
from gomosjax.validation import smooth

KM, CUBE = np.arange(10.0, 41), ("time", "vertical")


def profiles(hours, latitude_deg, cm3=3e12):
    time = np.datetime64("2010-01-01", "ns") + np.array(hours) * np.timedelta64(1, "h")
    return xr.Dataset(
        {
            "datetime": label(["time"], time, ""),
            "latitude": quantity(["time"], latitude_deg, "degree_north", ""),
            "longitude": quantity(["time"], np.zeros(len(hours)), "degree_east", ""),
            "sensor_name": label(["time"], ["made up"] * len(hours), ""),
            "altitude": quantity(CUBE, np.tile(KM, (len(hours), 1)), "km", ""),
            "O3_number_density": quantity(
                CUBE, np.full((len(hours), KM.size), cm3), "molec/cm3", ""
            ),
        }
    )


def test_smooth_takes_one_row_and_says_when_there_is_none():
    rows = profiles([0, 1], [0.0, 1.0])
    xr.testing.assert_equal(
        smooth(rows.isel(time=0), rows.isel(time=1)),
        smooth(rows.isel(time=[0]), rows.isel(time=[1])),
    )
    with pytest.raises(InputError, match=r"retrievals have no rows.*found no pair"):
        smooth(rows.isel(time=[]), rows.isel(time=[]))


def test_compare_says_why_rows_found_no_partner():
    references = profiles([0, 100], [0.0, 45.0])
    rows = profiles([1, 50, 2, 3, 4], [0.0, 0.0, -20.0, 45.0, 1.0])
    rows.O3_number_density[4] = np.nan
    assert gomosjax.compare(rows, references).attrs["unpaired"] == (
        "of 5 row(s), 1 had no reference within 12 h (the nearest is 50 h away); "
        "1 had one in time, but none within 500 km (the nearest is 2224 km away); "
        "1 had one in time and one within 500 km, but not the same one; "
        "1 had a partner, but no unflagged values in common with it"
    )
    with pytest.raises(InputError, match=r"0 pairs .*the nearest is 50 h away"):
        gomosjax.compare(rows.isel(time=[1]), references)


@pytest.mark.parametrize("product", ["nadir-profile", "limb-profile", "profiles"])
def test_one_sonde_is_drawn_as_the_truth(shared, product, request):
    sonde = gomosjax.read(shared / "data/measured/sondes/shadoz/reunion_20141210_V05.dat")
    ours = gomosjax.read(request.config.rootpath / f"tests/released/format-1/{product}.nc")
    axes = gomosjax.plot(ours, truth=sonde).axes[0]
    (line,) = (line for line in axes.lines if line.get_label() == "truth")
    expected = smooth(sonde, ours.isel(time=0)).unsmoothed.values[0]
    shown = np.isfinite(line.get_xdata())
    assert shown.sum() > 3
    np.testing.assert_allclose(line.get_xdata()[shown], expected[shown])
