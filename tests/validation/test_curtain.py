import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gomosjax
from gomosjax import InputError
from gomosjax._files.conventions import label, quantity

KM, CUBE = np.arange(10.0, 50, 2), ("time", "vertical")


def orbit(latitude_deg):
    """Ozone of 1 + altitude / 10 km in ppmv; the lowest level is flagged."""
    air_cm3 = np.tile(2e19 * np.exp(-KM / 7), (len(latitude_deg), 1))
    variables = {
        "latitude": quantity(["time"], latitude_deg, "degree_north", ""),
        "altitude": quantity(["vertical"], 1e3 * KM, "m", ""),
        "number_density": quantity(CUBE, air_cm3, "molec/cm3", ""),
        "O3_number_density": quantity(CUBE, 1e-6 * (1 + KM / 10) * air_cm3, "molec/cm3", ""),
        "O3_number_density_validity": label(CUBE, (air_cm3 == air_cm3.max()).astype(int), ""),
    }
    return xr.Dataset(variables, attrs={"recipe": "made up"})


def cells(axes):
    (drawn,) = axes.collections
    return np.array(
        [path.vertices[:4].mean(axis=0) for path in drawn.get_paths()]
    ), drawn.get_array()


def test_cells_lie_at_their_latitude_and_altitude_and_show_the_difference():
    reference = xr.Dataset(
        {
            "altitude": quantity(["vertical"], [40.0, 0.0], "km", ""),
            "O3_volume_mixing_ratio": quantity(CUBE, [[4000.0, 800.0]], "ppbv", ""),
        }
    )
    ozone, difference, *_ = gomosjax.plot(orbit([10.0, 0, -10]), "curtain", truth=reference).axes
    centres, ppmv = cells(ozone)
    assert_allclose(centres, [[north, km] for north in (10, 0, -10) for km in KM[1:]])
    assert_allclose(ppmv, 1 + centres[:, 1] / 10)
    centres, per_cent = cells(difference)
    assert centres[:, 1].max() == 40
    assert_allclose(per_cent, 25)


def test_a_track_over_the_pole_keeps_its_order():
    axes = gomosjax.plot(orbit([70.0, 80, 75]), "curtain").axes[0]
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["70", "80", "75"]


def test_layers_are_drawn_as_partial_pressures():
    bounds_hpa = np.tile([[100.0, 100 / np.e], [100 / np.e, 1.0]], (2, 1, 1))
    layers = {
        "latitude": quantity(["time"], [0.0, 5.0], "degree_north", ""),
        "pressure_bounds": quantity([*CUBE, "independent_2"], bounds_hpa, "hPa", ""),
        "O3_column_number_density": quantity(CUBE, [[78.91, 100.0]] * 2, "DU", ""),
    }
    assert cells(gomosjax.plot(xr.Dataset(layers), "curtain").axes[0])[1][0] == pytest.approx(10)


def test_what_is_no_orbit_is_refused():
    with pytest.raises(InputError, match="needs 2 to 5000 rows, and it has 1"):
        gomosjax.plot(orbit([0.0]), "curtain")
    with pytest.raises(InputError, match="needs profiles of ozone"):
        gomosjax.plot(gomosjax.limb.simulate(count=2)[0], "curtain")
