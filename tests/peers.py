"""A nadir atmosphere, and SASKTRAN2 on the same layers. The benchmarks use these too."""

import jax.numpy as jnp
import numpy as np

from gomosjax import load_recipe
from gomosjax.nadir import Layers
from gomosjax.physics.atmosphere.layering import MOLECULES_CM2_PER_DU, Sublayers, modelled_sounding
from gomosjax.physics.spectroscopy.air import depolarisation_ratio, rayleigh_cross_section_cm2
from gomosjax.physics.spectroscopy.cross_sections import embedded_cross_section


def typical_layers(nm, latitude_deg=45.0, month=4, parts=1):
    """On OPERA's 16 layers."""
    sounding = modelled_sounding(np.datetime64(f"2005-{month:02}-15"), latitude_deg, 0.0)
    hpa = np.r_[1013.25, load_recipe("opera").grid.pressure_hpa]
    air, table = Sublayers.of(hpa, parts, sounding, latitude_deg), embedded_cross_section("O3")
    cm2 = [
        np.interp(nm, table.wavelength_nm, row) for row in table.at_temperatures(air.temperature_k)
    ]
    ozone = (
        MOLECULES_CM2_PER_DU * air.typical_ozone_du(month, latitude_deg)[:, None] * np.array(cm2)
    )
    rayleigh = np.outer(air.air_cm2.sum(axis=1), rayleigh_cross_section_cm2(nm))
    return Layers(air.boundary_km, jnp.asarray(ozone), rayleigh, depolarisation_ratio(nm))


def sasktran(layers, albedo, angles, solver, backprop=True):
    """A function that gives the intensity, and its derivative by each layer's absorption."""
    import sasktran2 as sk

    config = sk.Config()
    config.num_streams = config.num_singlescatter_moments = solver.streams
    config.num_stokes, config.num_threads = 3 if solver.polarised else 1, 1
    config.num_forced_azimuth, config.do_backprop = 3, backprop
    config.multiple_scatter_source = sk.MultipleScatterSource.DiscreteOrdinates
    # Along a curved line of sight it takes values at the boundaries, so layers must then be thin.
    curved = solver.sphericity == "spherical"
    config.single_scatter_source = getattr(
        sk.SingleScatterSource, "Exact" if curved else "DiscreteOrdinates"
    )
    within = getattr(
        sk.InterpolationMethod, "LinearInterpolation" if curved else "LowerInterpolation"
    )
    kind = getattr(sk.GeometryType, solver.sphericity.title().replace("-", ""))
    sun, view = np.cos(np.radians(angles[:2]))
    metres = 1e3 * np.asarray(layers.boundary_km)
    geometry = sk.Geometry1D(sun, 0.0, 6371e3, metres, within, kind)
    rays = sk.ViewingGeometry()
    rays.add_ray(sk.GroundViewingSolar(sun, np.radians(180 - angles[2]), view, 800e3))
    others = ("pressure", "temperature", "specific_humidity", "legendre")
    atmosphere = sk.Atmosphere(
        geometry,
        config,
        numwavel=layers.rayleigh.shape[1],
        **{f"{n}_derivative": False for n in others},
    )
    depth, thickness = np.asarray(layers.absorption + layers.rayleigh), np.diff(metres)[:, None]
    share = layers.rayleigh / depth

    def on_levels(depth):
        per_m = np.pad(depth / thickness, ((1, 1), (0, 0)), "edge")
        below, above = (
            np.pad(thickness[:, 0], 1, "edge")[:-1, None],
            np.pad(thickness[:, 0], 1, "edge")[1:, None],
        )
        return (above * per_m[:-1] + below * per_m[1:]) / (above + below) if curved else per_m[1:]

    atmosphere.storage.total_extinction[:] = on_levels(depth)
    atmosphere.storage.ssa[:] = on_levels(layers.rayleigh) / on_levels(depth)
    anisotropy = (1 - layers.depolarisation) / (2 + layers.depolarisation)
    atmosphere.leg_coeff.a1[0], atmosphere.leg_coeff.a1[2] = 1, anisotropy
    if solver.polarised:
        atmosphere.leg_coeff.a2[2], atmosphere.leg_coeff.b1[2] = 6 * anisotropy, 6**0.5 * anisotropy
    atmosphere.surface.albedo[:] = albedo
    engine = sk.Engine(config, geometry, rays)

    def run():
        result = engine.calculate_radiance(atmosphere).isel(los=0, stokes=0)
        by_extinction, by_share = (result[name].values[:-1] for name in ("wf_extinction", "wf_ssa"))
        return result.radiance.values, by_extinction / thickness - by_share * share / depth

    return run
