"""Nadir radiances against published tables and other codes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from peers import sasktran, typical_layers

from gomosjax.nadir import Aerosol, Angles, Layers, Solver, Surface, radiance, stokes

FLAT = Solver(64, sphericity="plane-parallel", thickest=2.0)


def degrees(cosine):
    return np.degrees(np.arccos(cosine))


def natraj_table(path):
    """As (albedo, Sun, view, column); the columns are the two cosines and seven azimuths."""
    rows = [line.split() for line in path.read_text().splitlines()]
    return np.array([r for r in rows if len(r) == 9 and r[0][0] in "01"], float).reshape(
        3, 7, 16, 9
    )


@pytest.mark.slow
def test_rayleigh_tables_of_natraj(shared, measured):
    depths = ["0.02", "0.05", "0.1", "0.15", "0.25", "0.5", "1"]
    folder = shared / "data/rt_benchmarks/natraj2009"
    tables = np.array([[natraj_table(folder / f"{s}_UP_TAU_{d}") for d in depths] for s in "IQU"])
    # Each pair of a depth and an albedo stands as a wavelength.
    rayleigh = np.repeat(np.array(depths, float), 3)[None]
    layers, surface = (
        Layers([0.0, 1.0], 0 * rayleigh, rayleigh),
        Surface(np.tile([0, 0.25, 0.8], 7)),
    )
    errors = []
    for sun, view in np.argwhere((tables[0, 0, 0, :, :, :2] >= 0.2).all(axis=-1)):
        wanted = tables[:, :, :, sun, view].reshape(3, 21, 9)
        for column in range(2 + (sun + view) % 3, 9, 3):
            angles = Angles(*degrees(wanted[0, 0, :2]), 180.0 + 30 * (column - 2))
            found = np.pi * np.asarray(stokes(layers, surface, angles, FLAT))
            errors.append(np.abs(found - wanted[..., column]) / wanted[:1, :, column])
    measured(f"{np.size(errors)} values within {np.max(errors):.0e} of the intensity")
    assert np.max(errors) < 7e-5


def test_polarised_aerosol_slab_of_siewert(shared, measured):
    folder = shared / "data/rt_benchmarks/siewert2000"
    table = np.loadtxt(folder / "expansion_coefficients.csv", delimiter=",", skiprows=1)
    aerosol = Aerosol([[0.973527]], table[:, [1, 2, 3, 5]] * [1, 1, 1, -1])
    layers = Layers([0.0, 1.0], [[1 - 0.973527]], [[0.0]], aerosols=(aerosol,))
    rows = np.genfromtxt(folder / "stokes.csv", delimiter=",", skip_header=1, dtype=str)
    errors = []
    for azimuth, cosine in [(0, -0.9), (0, -0.3), (90, -1.0), (90, -0.5), (180, -0.7), (180, -0.2)]:
        chosen = rows[(rows[:, 1:3].astype(float) == (azimuth, cosine)).all(axis=1)]
        given = dict(chosen[:, [0, 3]])
        # VLIDORT's beta1, Q and U have the other sign.
        wanted = np.array([given.get(name, 0) for name in "IQU"], float) * [1, -1, -1]
        angles = Angles(degrees(0.6), degrees(-cosine), 180.0 + azimuth)
        found = stokes(layers, Surface(0.0), angles, Solver(24, sphericity="plane-parallel"))
        errors.append(np.abs(np.pi * found[:, 0] - wanted).max() / wanted[0])
    measured(f"within {max(errors):.0e} of the intensity; the table has V too")
    assert max(errors) < 6e-5


@pytest.mark.filterwarnings("ignore")
def test_aerosol_with_delta_m_matches_pythonicdisort(measured):
    disort = pytest.importorskip("PythonicDISORT", reason="needs the dev extra")
    streams, degree = 8, np.arange(40)
    absorption, rayleigh, haze = np.array([[0.02, 0.3, 0.05], [0.3, 0.1, 0.05], [1.5, 0.2, 0.01]])
    moments = np.outer(haze, 0.7**degree) + np.outer(rayleigh, (degree == 0) + 0.1 * (degree == 2))
    moments = (moments / moments[:, :1])[::-1]
    depth = (absorption + rayleigh + haze)[::-1]
    aerosol = Aerosol(haze[:, None], (2 * degree + 1) * 0.7**degree)
    layers = Layers(np.arange(4.0), absorption[:, None], rayleigh[:, None], aerosols=(aerosol,))
    solver, errors = Solver(streams, polarised=False, sphericity="plane-parallel"), []
    for sun in (0.9, 0.25):
        cosines, *_, intensity = disort.pydisort(
            depth.cumsum(), (rayleigh + haze)[::-1] / depth, streams, moments, sun, 1.0, 0.0,
            NLeg=streams, f_arr=moments[:, streams], NT_cor=True, BDRF_Fourier_modes=[0.3],
        )  # fmt: skip
        for azimuth in (0.0, 70.0, 180.0):
            # It is exact on its own streams, and only interpolates between them.
            for cosine, wanted in zip(
                cosines[: streams // 2], intensity(0, np.radians(azimuth)), strict=False
            ):
                angles = Angles(degrees(sun), degrees(cosine), 180 - azimuth)
                errors.append(abs(radiance(layers, Surface(0.3), angles, solver)[0] / wanted - 1))
    measured(f"within {max(errors):.0e}")
    # The difference of 1e-11 is rounding, which varies between machines.
    assert max(errors) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(("streams", "polarised"), [(6, False), (4, True)])
def test_radiance_and_ozone_jacobian_match_sasktran2(streams, polarised, measured):
    pytest.importorskip("sasktran2", reason="needs the dev extra")
    solver = Solver(streams, polarised, "pseudo-spherical")
    layers = typical_layers(np.arange(265.0, 341.0, 5.0))

    @jax.jit
    def ours(albedo, angles):
        def model(absorption):
            return radiance(layers._replace(absorption=absorption), Surface(albedo), angles, solver)

        value, pull = jax.vjp(model, layers.absorption)
        return value, pull(jnp.ones_like(value))[0]

    errors = []
    for albedo, *angles in [
        (0.05, 20, 5, 30),
        (0.8, 50, 45, 150),
        (0.05, 70, 30, 90),
        (0.8, 80, 20, 0),
    ]:
        angles = Angles(*map(float, angles))
        (value, slope), (wanted, by_layer) = (
            ours(albedo, angles),
            sasktran(layers, albedo, angles, solver)(),
        )
        slope, by_layer = slope * layers.absorption, by_layer * layers.absorption
        peak = np.abs(by_layer).max(axis=0)
        errors.append(
            [np.abs(value / wanted - 1).max(), (np.abs(slope - by_layer).max(axis=0) / peak).max()]
        )
    value, slope = 100 * np.max(errors, axis=0)
    measured(f"radiance within {value:.4f} %, Jacobian within {slope:.4f} % of its peak")
    assert value < 0.002 and slope < 0.004


@pytest.mark.slow
def test_curved_line_of_sight_matches_sasktran2(measured):
    pytest.importorskip("sasktran2", reason="needs the dev extra")
    layers, errors = typical_layers(np.arange(265.0, 341.0, 5.0), parts=16), []
    solver, straight = (Solver(4, False, name) for name in ("spherical", "pseudo-spherical"))
    for angles in [Angles(30.0, 10.0, 60.0), Angles(70.0, 45.0, 20.0), Angles(80.0, 50.0, 160.0)]:
        wanted, _ = sasktran(layers, 0.1, angles, solver)()
        errors.append(
            [
                np.abs(radiance(layers, Surface(0.1), angles, s) / wanted - 1).max()
                for s in (solver, straight)
            ]
        )
    curved, flat = 100 * np.transpose(errors)
    measured(f"within {curved.round(2)} %, and {flat.round(2)} % if it is not curved")
    assert curved.max() < 0.1 and flat.max() == pytest.approx(3.8, rel=0.1)
