"""The recipe opera, against the same iteration in NumPy on SASKTRAN2's radiances and Jacobians.

Both have the same state, prior, measurement, noise, steps and stopping rule, and end with the
covariance and the kernel. Like ours, the peer has single scattering alone on the fine sublayers,
and polarised multiple scattering on merged layers. It solves for that at every wavelength, or, as a
second peer, only at the few wavelengths of our spectral acceleration. The scene is clear, so it has
one surface to solve; ours always solves two.

The reading of the peer's input, its prior, its slit and its engines are not timed. Ours prepares
each ground pixel within the timed call.
"""

import jax
import numpy as np
import sasktran2 as sk
from scipy import sparse
from scipy.linalg import block_diag

import gomosjax
from gomosjax import load_recipe
from gomosjax.nadir.inputs import MeasurementVector
from gomosjax.nadir.measurements import measurements
from gomosjax.nadir.prepare import prepare
from gomosjax.nadir.setup import Calibration, NadirSetup
from gomosjax.physics.atmosphere.layering import MOLECULES_CM2_PER_DU

COPIES = 32
# Of a layer's stated uncertainty. The models differ only in how they integrate over a sublayer,
# and either iteration may stop 0.14 of that uncertainty, rms, before its last step.
MOST_DIFFERENCE = 0.2
CAUTION, LONGEST_STEP = 0.5, 1.25  # as in gomosjax.oe.solve for the nadir recipes


class Scene(sk.constituent.base.Constituent):
    """Asks for the derivatives by absorption and albedo, and no others."""

    def __init__(self, rayleigh_per_m, depolarisation):
        self.rayleigh_per_m = rayleigh_per_m
        self.anisotropy = (1 - depolarisation) / (2 + depolarisation)
        self.absorption_per_m = self.albedo = 0.0

    def add_to_atmosphere(self, atmo):
        # SASKTRAN2 divides the moments by the scattering, and that by the extinction.
        atmo.storage.total_extinction[:] = self.rayleigh_per_m + self.absorption_per_m
        atmo.storage.ssa[:] = atmo.leg_coeff.a1[0] = self.rayleigh_per_m
        atmo.leg_coeff.a1[2] = second = self.anisotropy * self.rayleigh_per_m
        if atmo.nstokes > 1:
            atmo.leg_coeff.a2[2], atmo.leg_coeff.b1[2] = 6 * second, 6**0.5 * second
        atmo.surface.albedo[:] = self.albedo

    def register_derivative(self, atmo, name):
        mapping = atmo.storage.get_derivative_mapping("wf_absorption")
        mapping.d_extinction[:], mapping.interp_dim = 1.0, "altitude"
        mapping.d_ssa[:] = -atmo.storage.ssa / atmo.storage.total_extinction
        atmo.surface.get_derivative_mapping("wf_albedo").d_brdf[:] = 1.0


def scatterer(solver, angles, boundary_km, rayleigh, depolarisation, multiple):
    """A function that gives the intensity, and its slopes by layers' absorption and the albedo."""
    config = sk.Config()
    config.num_threads, config.input_validation_mode = 1, sk.InputValidationMode.Disabled
    if multiple:
        config.num_streams = config.num_singlescatter_moments = solver.streams
        config.num_stokes = 3 if solver.polarised else 1
        config.num_forced_azimuth, config.do_backprop = 3, True  # Rayleigh has no more modes
        config.single_scatter_source = sk.SingleScatterSource.NoSource
        config.multiple_scatter_source = sk.MultipleScatterSource.DiscreteOrdinates
    else:  # polarisation does not change the intensity of sunlight that is scattered once
        config.num_streams, config.num_singlescatter_moments = 2, 3
        config.wavelength_batch_size = 64
    kind = sk.GeometryType.PseudoSpherical if multiple else sk.GeometryType.Spherical
    (sun, view), metres = np.cos(np.radians(angles[:2])), 1e3 * np.asarray(boundary_km)
    geometry = sk.Geometry1D(
        sun, 0.0, 6371e3, metres, sk.InterpolationMethod.LowerInterpolation, kind
    )
    rays = sk.ViewingGeometry()
    rays.add_ray(sk.GroundViewingSolar(sun, np.radians(180 - angles[2]), view, 800e3))
    engine = sk.Engine(config, geometry, rays)
    atmosphere = sk.Atmosphere(geometry, config, numwavel=rayleigh.shape[1])
    # Each level holds the layer above it.
    to_levels = sparse.csr_array(np.diag(1 / np.diff(metres))[np.r_[: metres.size - 1, -1]])
    atmosphere["scene"] = scene = Scene(to_levels @ rayleigh, depolarisation)

    def scatter(absorption, albedo):
        scene.absorption_per_m, scene.albedo = to_levels @ absorption, albedo
        result = engine.calculate_radiance(atmosphere)
        value, by_level, by_albedo = (
            result[name].values[..., 0, 0] for name in ("radiance", "wf_absorption", "wf_albedo")
        )
        return value, to_levels.T @ by_level, by_albedo

    return scatter


def slit_matrix(spectral, pixel_nm):
    """From the radiance of a unit Sun on the grid to pixels."""
    grid_nm = np.asarray(spectral.wavelength_nm)
    weights = np.asarray(spectral.line_shape.response(pixel_nm, grid_nm - pixel_nm[:, None]))
    return sparse.csr_array(weights / weights.sum(axis=1, keepdims=True) * np.asarray(spectral.sun))


def forward_model(recipe, window, pixel, accelerated):
    """A function from the layers, albedo and offset to what is fitted, and its Jacobian."""
    angles, air, _, _, prior, (spectrum,) = pixel
    solver, used, merged = recipe.solver, spectrum.used, recipe.solver.merged_layers
    nodes, weights = map(np.asarray, window.acceleration)
    if not accelerated:
        nodes, weights = slice(None), sparse.eye_array(weights.shape[1], format="csr")
    clear_air = window.layers(air, 0 * air.column_cm2)
    rayleigh, depolarisation = np.asarray(clear_air.rayleigh), np.asarray(clear_air.depolarisation)
    depth_per_du = MOLECULES_CM2_PER_DU * np.asarray(window.ozone.at(air.temperature_k))
    depth_per_du *= prior.shares.reshape(-1, 1)

    def summed(array, count):
        return array.reshape(-1, count, array.shape[1]).sum(axis=1)

    once = scatterer(solver, angles, air.boundary_km, rayleigh, depolarisation, multiple=False)
    coarse = air.boundary_km[::merged], summed(rayleigh[:, nodes], merged), depolarisation[nodes]
    again = scatterer(solver, angles, *coarse, multiple=True)
    pixel_nm, is_logarithm = (
        spectrum.pixel_nm[used],
        np.asarray(MeasurementVector.of(spectrum, recipe.fit).is_logarithm)[used],
    )
    sun = slit_matrix(window.spectral, spectrum.sun_nm[used]).sum(axis=1)
    slit = sparse.diags_array(1 / sun) @ slit_matrix(window.spectral, pixel_nm)
    by_offset = (pixel_nm < recipe.fit.offset_below_nm) / spectrum.irradiance[used]
    parts = recipe.grid.sublayers

    def by_state(by_depth, by_albedo, per_du):
        return np.vstack([summed(by_depth * per_du, parts), by_albedo])

    def forward(state):
        *ozone_du, albedo, offset = state
        depth = np.repeat(ozone_du, parts)[:, None] * depth_per_du
        single, *slopes = once(depth, albedo)
        by_single = by_state(*slopes, depth_per_du)
        multiple, by_depth, by_albedo = again(summed(depth[:, nodes], merged), albedo)
        by_multiple = by_state(by_depth.repeat(merged, axis=0), by_albedo, depth_per_du[:, nodes])
        share = multiple / single[nodes]
        by_share = (by_multiple - share * by_single[:, nodes]) / single[nodes]
        gain = 1 + share @ weights
        ratio = slit @ (single * gain) + offset * by_offset
        jacobian = np.c_[slit @ (by_single * gain + single * (by_share @ weights)).T, by_offset]
        scale = np.where(is_logarithm, ratio, 1.0)
        return np.where(is_logarithm, np.log(scale), ratio), jacobian / scale[:, None]

    return forward


def estimate(forward, measured, sigma, mean, root, settings, caution):
    """Cautious Gauss-Newton steps. The damping that ours adds after a poor step is left out."""
    unit, free = np.eye(mean.size), np.zeros(mean.size)

    def linearise(free):
        model, jacobian = forward(mean + root @ free)
        rows = jacobian / sigma[:, None] @ root
        return (measured - model) / sigma @ rows - free, rows.T @ rows + unit

    for iterations in range(1, settings.max_iterations + 1):
        gradient, hessian = linearise(free)
        step = np.linalg.solve(hessian, gradient)
        if (remaining := gradient @ step) < settings.state_tolerance * mean.size:
            free += step
            # Ours too takes its errors from a Jacobian at the solution.
            spread = root @ np.linalg.inv(linearise(free)[1])
            return {
                "state": mean + root @ free,
                "covariance": spread @ root.T,
                "kernel": unit - spread @ np.linalg.inv(root),
                "iterations": iterations,
            }
        step = np.linalg.solve(hessian + caution * remaining * unit, gradient)
        free += step / max(np.sqrt(np.mean(step**2)) / LONGEST_STEP, 1.0)
    raise RuntimeError("the iteration on SASKTRAN2 did not converge")


def contest():
    """Ours, theirs with or without our acceleration, and a check of their results."""
    # The climatology is the prior, so returning it must not pass the check.
    factor = [[1.0, 1.1], [10.0, 0.9], [70.0, 1.2], [500.0, 0.8]]
    one = gomosjax.nadir.simulate(range_nm=(265.0, 330.0), ozone_factor=factor).spectra
    copies = one.isel(time=[0] * COPIES)
    context = NadirSetup(load_recipe("opera"), None, Calibration()).context(one)
    recipe, (window,) = context.recipe, context.tables.windows
    pixel = prepare(context, next(measurements(one, context.instrument, None))).pixel
    (spectrum,), prior, fit = pixel.spectra, pixel.prior, recipe.fit
    with jax.enable_x64(True):
        models = {on: forward_model(recipe, window, pixel, on) for on in (False, True)}
        vector = MeasurementVector.of(spectrum, fit)
        measured, sigma = (np.asarray(a)[spectrum.used] for a in (vector.values, vector.sigma))
    mean = np.r_[prior.column_du, pixel.albedo, 0.0]
    root = block_diag(
        np.linalg.cholesky(prior.covariance(recipe.ozone)), fit.albedo_sigma, fit.offset_sigma
    )

    def ours():
        return gomosjax.retrieve(copies, recipe="opera")

    def theirs(accelerated):
        caution = CAUTION / spectrum.used.size
        return estimate(models[accelerated], measured, sigma, mean, root, recipe.iteration, caution)

    def check(our, their):
        our, name = our.isel(time=0), "O3_column_number_density"
        difference_du = their["state"][: prior.column_du.size] - our[name].values
        worst = np.abs(difference_du / our[f"{name}_uncertainty"].values).max()
        text = (
            f"{sigma.size} pixels, {mean.size} unknowns, {window.spectral.sun.size} wavelengths of "
            f"which {window.acceleration.nodes.size} in full; {int(our.iterations.sum())} "
            f"iterations against {their['iterations']}; ozone layers within "
            f"{100 * np.abs(difference_du / our[name].values).max():.2f} %, or {worst:.3f} of "
            f"their uncertainty (limit {MOST_DIFFERENCE:g})"
        )
        return bool(worst < MOST_DIFFERENCE), text

    return ours, theirs, check
