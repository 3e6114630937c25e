import pytest
from numpy.testing import assert_allclose
from support import extinction_fields, level2_fields, product_bytes

import gomosjax
from gomosjax import InputError, plot


def test_profiles_show_the_values_and_the_truth(profiles, simulation):
    figure = plot(profiles, truth=simulation.truth)
    assert [axes.get_title() for axes in figure.axes[:4]] == ["O3", "NO2", "NO3", "aerosol"]
    retrieved, truth = figure.axes[0].lines
    assert_allclose(retrieved.get_xdata()[:50], profiles.O3_number_density[0, :50])
    assert_allclose(retrieved.get_ydata(), profiles.altitude[0] / 1e3)
    assert truth.get_label() == "truth"
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_kernels_and_residuals(profiles):
    assert plot(profiles, "kernels").axes[-1].get_title() == "resolution"
    _, *residuals = plot(profiles, "spectra", altitudes_km=[50, 25]).axes
    assert [axes.get_ylabel() for axes in residuals] == ["residual\n/ noise"] * 2


def test_every_product_can_be_drawn(level1b_file, profiles, tmp_path):
    (tmp_path / "nl").write_bytes(product_bytes("GOM_NL__2P", 0, level2_fields(0)))
    (tmp_path / "ext").write_bytes(product_bytes("GOM_EXT_2P", 0, extinction_fields(0)))
    for product in (
        level1b_file,
        tmp_path / "nl",
        tmp_path / "ext",
        gomosjax.screen(profiles),
        profiles.isel(time=0),
    ):
        figure = plot(product)
        assert figure.axes[0].lines and figure._repr_png_()


def test_file_name_is_not_read_as_mathematics(profiles):
    figure = plot(profiles.assign(source_product=("time", [r"$\nonsense{$.N1"])), "kernels")
    assert r"$\nonsense{$.N1" in figure.get_suptitle() and figure._repr_png_()


def test_missing_content_is_explained(profiles, level1b_file):
    with pytest.raises(InputError, match="--fits"):
        plot(profiles.drop_dims("spectral"), "spectra")
    with pytest.raises(InputError, match="no row 3"):
        plot(profiles, row=3)
    with pytest.raises(InputError, match=r"good\.N1: .*no averaging kernels"):
        plot(level1b_file, "kernels")
