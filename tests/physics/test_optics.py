import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gomosjax import CrossSection, InputError, read_cross_section
from gomosjax.physics.line_shapes import Gaussian, observe_through_slit
from gomosjax.physics.spectroscopy.air import (
    air_to_vacuum_nm,
    rayleigh_cross_section_cm2,
    standard_refractivity,
)
from gomosjax.physics.spectroscopy.cross_sections import (
    complete,
    embedded_cross_section,
    join_temperatures,
)


def ramp():
    return CrossSection(
        np.array([300.0, 400]), np.array([200.0, 300]), np.array([[1.0, 2], [3, 4]]), "ramp"
    )


def test_refractivity_matches_ciddor_1996():
    nm = np.array([300.0, 400, 500, 633, 690])
    wavenumber2 = (1e3 / nm) ** 2
    ciddor = 1e-8 * (5792105 / (238.0185 - wavenumber2) + 167917 / (57.362 - wavenumber2))
    assert_allclose(standard_refractivity(nm), ciddor, rtol=1e-4)


def test_rayleigh_matches_the_fit_of_bodhaine_1999():
    um = np.linspace(0.25, 0.85, 13)
    fit = (1.0455996 - 341.29061 / um**2 - 0.9023085 * um**2) / (
        1 + 0.0027059889 / um**2 - 85.968563 * um**2
    )
    assert_allclose(rayleigh_cross_section_cm2(1e3 * um), 1e-28 * fit, rtol=2e-4)


def test_air_to_vacuum_on_lines_of_mercury_calcium_and_sodium():
    air_nm = np.array([253.6521, 393.3663, 588.9951])
    assert_allclose(air_to_vacuum_nm(air_nm), [253.7283, 393.4777, 589.1583], atol=3e-4)


def test_slit_damps_a_wave_as_a_gaussian_does():
    grid_nm, pixel_nm = jnp.arange(300, 320, 0.05), jnp.array([[299.0, 305.13, 310.0, 319.9]])
    seen = observe_through_slit(
        jnp.cos(3 * grid_nm)[None], grid_nm, jnp.asarray(Gaussian.of(0.8).weights(0.05)), pixel_nm
    )[0]
    damping = np.exp(-((3 * 0.8) ** 2) / (16 * np.log(2)))
    assert_allclose(seen[1:3], damping * np.cos(3 * pixel_nm[0, 1:3]), atol=1e-4)
    assert np.isnan(seen[::3]).all()


def test_table_is_exact_at_its_ends_constant_in_temperature_and_zero_in_wavelength_beyond():
    values = ramp().at_temperatures(np.array([100.0, 200, 250, 300, 400]))
    assert_allclose(values, [[1, 2], [1, 2], [2, 3], [3, 4], [3, 4]])
    binned = ramp().binned(np.arange(285.0, 420, 10))[0]
    assert_allclose(binned[[0, 1, 2, 11, 12, 13]], [0, 0, 1.05, 1.95, 0, 0], atol=1e-12)


def test_binning_keeps_the_area_of_a_line_between_grid_points():
    nm = np.array([300, 350.02, 350.03, 350.04, 400])
    line = CrossSection(nm, np.array([250.0]), np.array([[0.0, 0, 100, 0, 0]]), "line")
    assert line.binned(np.arange(340, 360, 0.1)).sum() * 0.1 == pytest.approx(1.0)


@pytest.mark.parametrize("nm", [[400.0, 300], [300.0, 300], [300.0, np.nan]])
def test_unordered_table_is_refused(nm):
    with pytest.raises(InputError, match="mine: wavelength_nm"):
        CrossSection(np.array(nm), np.array([250.0]), np.ones((1, 2)), "mine")


def test_partial_table_is_continued_and_says_so():
    whole = complete(ramp(), embedded_cross_section("O3"), (248.0, 691.0))
    assert whole.wavelength_nm[0] < 248 and whole.wavelength_nm[-1] > 691
    assert whole.source.startswith("ramp at 300.0-400.0 nm; elsewhere")


def test_one_temperature_cannot_be_given_twice():
    with pytest.raises(InputError, match="twice"):
        join_temperatures([ramp(), ramp()])


def test_embedded_ozone_has_the_consensus_value_at_the_mercury_line():
    table = embedded_cross_section("O3")
    value = np.interp(253.728, table.wavelength_nm, table.at_temperatures(np.array([295.0]))[0])
    assert value == pytest.approx(1.1329e-17, rel=0.005, abs=0)


def test_embedded_ozone_agrees_with_another_laboratory(shared):
    other = read_cross_section(
        shared / "data/spectroscopy/mainz/O3_Serdyuchenko_223K.txt",
        medium="vacuum", wavelength="nm", unit="cm2", temperature=223,
    )  # fmt: skip
    ours = embedded_cross_section("O3")
    cold = CrossSection(
        ours.wavelength_nm, other.temperature_k, ours.at_temperatures(other.temperature_k), ""
    )
    for grid_nm in (np.arange(250.0, 325), np.arange(520.0, 660)):
        assert_allclose(cold.binned(grid_nm), other.binned(grid_nm), rtol=0.05)

    # The Huggins bands line up to well within the 0.09 nm between air and vacuum.
    def mismatch(shift_nm):
        grid_nm = np.arange(318.0, 335, 0.1)
        return np.diff(np.log(cold.binned(grid_nm + shift_nm) / other.binned(grid_nm))).std()

    assert abs(min(np.arange(-0.12, 0.12, 0.01), key=mismatch)) < 0.035
