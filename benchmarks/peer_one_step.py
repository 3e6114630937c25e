"""The recipe one-step, against skretrieval's Rodgers minimiser on SASKTRAN2's occultation source.

Both fit the same rays and pixels, with the same noise, cross sections and stopping rule, and give
a posterior covariance. The state is O3, NO2, NO3 and aerosol on the tangent altitudes, the colour
of the aerosol and the error of the air density, under the recipe's priors.

The peer has less to do. It fits no other shared error than the air's.
The star does not scintillate, so its state has no grey error and its
noise no correlation, and it makes one pass. Dilution, and what chromatic refraction and the motion
during an exposure do to Rayleigh scattering, are divided out of its data. That, the reading of its
input and its ray tracing are not timed. Ours does all of this within the timed call.
"""

import equinox as eqx
import jax
import numpy as np
import sasktran2 as sk
from scipy.linalg import block_diag
from skretrieval.retrieval import ForwardModel, RetrievalTarget
from skretrieval.retrieval.rodgers import Rodgers

import gomosjax
from gomosjax import load_recipe
from gomosjax.occultation.algorithm import OccultationAlgorithm
from gomosjax.occultation.level1.prepare import prepare
from gomosjax.occultation.simulation.scene import typical_atmosphere
from gomosjax.physics.atmosphere.background import ALTITUDE_KM
from gomosjax.physics.rays.refraction import bend, line_of_sight_km
from gomosjax.physics.spectroscopy import air

COPIES = 8
COMPARED_KM = (20.0, 50.0)
# The peer's profile is linear between levels 1.7 km apart, which overstates a column by 2 % where
# the scale height is 3.5 km. Ours allows for scintillation, so it also weighs noise differently.
MOST_BIAS, MOST_SIGMAS = 0.02, 2.0
COLOUR_NODES_KM, AIR_NODES_KM = np.arange(6.0, 43.0, 3.0), np.arange(5.0, 66.0, 4.0)


def hats(at, nodes):
    return np.array([np.interp(at, nodes, unit) for unit in np.eye(len(nodes))]).T


class Absorption(sk.constituent.base.Constituent):
    """Asks for one weighting function; the raw interface would add those of scattering."""

    def __init__(self, per_m):
        self.per_m = per_m

    def add_to_atmosphere(self, atmo):
        atmo.storage.total_extinction[:] += self.per_m

    def register_derivative(self, atmo, name):
        mapping = atmo.storage.get_derivative_mapping(f"wf_{name}")
        mapping.d_extinction[:], mapping.d_ssa[:], mapping.interp_dim = 1.0, 0.0, "altitude"


def transmitter(occultation, grid_km, impact_km, air_cm3, pixels):
    """A function from extinction to transmission and its weighting function."""
    config = sk.Config()
    config.num_threads, config.wavelength_batch_size, config.los_refraction = 1, 256, True
    config.num_streams = config.num_singlescatter_moments = 2
    config.single_scatter_source = sk.SingleScatterSource.NoSource
    config.occultation_source = sk.OccultationSource.Standard
    config.input_validation_mode = sk.InputValidationMode.Disabled  # noise can be negative
    earth_m = 1e3 * occultation.earth_radius_km
    shape = sk.InterpolationMethod.LinearInterpolation, sk.GeometryType.Spherical
    geometry = sk.Geometry1D(0.5, 0.0, earth_m, 1e3 * grid_km, *shape)
    refractivity = air.standard_refractivity(occultation.ray_nm)
    geometry.refractive_index = 1 + refractivity * air_cm3 / air.STANDARD_AIR_DENSITY_CM3
    rays = sk.ViewingGeometry()
    for radius_m in 1e3 * np.asarray(impact_km):
        rays.add_ray(sk.TangentAltitudeSolar(radius_m - earth_m, 0.0, 800e3, 0.5))
    engine = sk.Engine(config, geometry, rays)
    atmosphere = sk.Atmosphere(geometry, config, numwavel=pixels)

    def transmit(per_m):
        atmosphere["all"] = Absorption(per_m)
        result = engine.calculate_radiance(atmosphere)
        return result.radiance.values[..., 0], result.wf_all.values[..., 0]

    return transmit


def elements(setup, occultation, level_km, grid_km, nm, rayleigh_per_m):
    """The state in parts: prior mean, sigma and correlation, spread over the grid, and spectrum."""
    joint, tables = setup.recipe.joint, setup.tables
    priors = {prior.name: prior for prior in joint.priors}

    def element(node_km, mean, sigma, length_km, spread, per_m):
        correlation = np.exp(-np.abs(node_km[:, None] - node_km) / length_km)
        spectra = np.broadcast_to(per_m, (node_km.size, nm.size))
        return mean / sigma, sigma, correlation, spread * sigma, spectra

    def profile(name, mean, per_m):
        prior = priors[name]
        sigma = np.interp(level_km, *np.transpose(prior.sigma)) + prior.relative_sigma * mean
        fading = np.exp(-np.maximum(grid_km - level_km[-1], 0) / 5.0)[:, None]
        spread = fading * hats(grid_km, level_km)
        return element(level_km, mean, sigma, prior.correlation_km, spread, per_m)

    kelvin = np.interp(level_km, ALTITUDE_KM, occultation.temperature_k)
    gases = zip(setup.recipe.spectral.gases, tables.absorbers, occultation.prior_cm3, strict=True)
    for gas, absorber, typical_cm3 in gases:
        rows = [np.interp(nm, tables.grid.points, row) for row in np.transpose(absorber.values)]
        cm2 = hats(kelvin, absorber.temperature_k) @ rows
        yield profile(gas, np.interp(level_km, ALTITUDE_KM, typical_cm3), 100 * cm2)
    powers = (500 / nm - 1) ** np.arange(1, len(joint.aerosol_terms) + 1)[:, None]
    usual, sigmas = np.transpose(joint.aerosol_terms)
    yield profile("aerosol", 0 * level_km, 1e-3 * (1 + usual @ powers))
    # As in the first pass of ours, the colour scales with the prior's extinction.
    size_per_km = np.interp(grid_km, *np.transpose(priors["aerosol"].sigma))[:, None]
    spread, length_km = hats(grid_km, COLOUR_NODES_KM), joint.aerosol_terms_correlation_km
    for sigma, power in zip(sigmas, powers, strict=True):
        mean = 0 * COLOUR_NODES_KM
        yield element(COLOUR_NODES_KM, mean, sigma, length_km, size_per_km * spread, 1e-3 * power)
    spread = rayleigh_per_m[:, :1] * hats(grid_km, AIR_NODES_KM)
    spectrum, length_km = rayleigh_per_m[0] / rayleigh_per_m[0, 0], joint.air_correlation_km
    sigma = np.interp(AIR_NODES_KM, *np.transpose(setup.recipe.background.air_sigma))
    yield element(AIR_NODES_KM, 0 * AIR_NODES_KM, sigma, length_km, spread, spectrum)


class Peer(ForwardModel, RetrievalTarget):
    """The state is in units of its prior sigma."""

    def __init__(self, transmit, rayleigh_per_m, parts):
        means, sigmas, correlations, spreads, spectra = zip(*parts, strict=True)
        self.transmit, self.rayleigh_per_m = transmit, rayleigh_per_m
        self.spread, self.spectra = np.hstack(spreads), np.vstack(spectra)
        self.precision = block_diag(*map(np.linalg.inv, correlations))
        self.state = self.mean = np.concatenate(means)
        self.ozone_sigma_cm3 = sigmas[0]

    def calculate_radiance(self):
        per_m = self.rayleigh_per_m + (self.spread * self.state) @ self.spectra
        value, slope = self.transmit(per_m)
        # Nearly half of it is filled, so Rodgers is faster with a dense one.
        jacobian = np.tensordot(slope, self.spread, (0, 0))
        jacobian *= self.spectra.T[:, None, :]
        return {"y": value.ravel(), "jacobian": jacobian.reshape(value.size, -1)}

    def measurement_vector(self, l1_data):
        return l1_data

    def state_vector(self):
        return self.state

    def update_state(self, x):
        self.state = x

    def apriori_state(self):
        return self.mean

    def inverse_apriori_covariance(self):
        return self.precision


def set_up_peer(level1b):
    setup = OccultationAlgorithm(load_recipe("one-step"))
    occultation = prepare(level1b, setup.recipe).occultation
    used, seen = occultation.used, occultation.weight.any(axis=0)
    level_km, nm = occultation.tangent_km[used], occultation.pixel_nm[seen]
    grid_km = np.r_[0.0, level_km[0] - 1, level_km, level_km[-1] + np.array([3, 8, 20])]
    background_cm3, earth_km = occultation.air_density_cm3, occultation.earth_radius_km
    air_cm3 = np.exp(np.interp(grid_km, ALTITUDE_KM, np.log(background_cm3)))
    rayleigh_per_m = 100 * np.outer(air_cm3, air.rayleigh_cross_section_cm2(nm))
    refractivity = air.standard_refractivity(occultation.ray_nm)
    rays = bend(*jax.device_put((level_km, ALTITUDE_KM, background_cm3, refractivity, earth_km)))
    transmit = transmitter(occultation, grid_km, rays[0], air_cm3, nm.size)

    # What the peer cannot model is the ratio of the two models for air alone.
    radii_km = earth_km, occultation.satellite_altitude_km
    middle_km = np.asarray(line_of_sight_km(*rays, *radii_km))
    half_km = np.gradient(middle_km) / 2
    moving = gomosjax.occultation.Geometry(middle_km - half_km, middle_km + half_km, *radii_km)
    clean = gomosjax.occultation.Atmosphere(
        ALTITUDE_KM, background_cm3, occultation.temperature_k, {}, 0 * ALTITUDE_KM
    )
    full = np.asarray(
        gomosjax.occultation.transmission(clean, moving, gomosjax.occultation.Optics.tabulate(), nm)
    )
    factor = full.T / transmit(rayleigh_per_m)[0]
    value, weight = (a[used][:, seen].T for a in (occultation.transmission, occultation.weight))
    weight = np.where(weight > 0, weight, np.nan)  # skretrieval leaves out a NaN
    measured = {
        "y": np.ravel(value / factor + 0 * weight),
        "y_error": np.ravel(factor**-2 / weight),
    }
    parts = elements(setup, occultation, level_km, grid_km, nm, rayleigh_per_m)
    return Peer(transmit, rayleigh_per_m, parts), measured, setup.recipe.spectral, nm.size


def contest():
    """Ours, theirs, and a check of their results."""
    with jax.enable_x64(True):
        truth = typical_atmosphere(np.datetime64("2007-01-11T23:00"), 45.0, 0.0, "typical")
        # The climatology is the prior, so returning it must not pass the check.
        ozone_cm3 = truth.gas_density_cm3["O3"] * (1 + 0.2 * np.sin(ALTITUDE_KM / 3))
        truth = eqx.tree_at(lambda tree: tree.gas_density_cm3["O3"], truth, ozone_cm3)
        level1b = gomosjax.simulate(atmosphere=truth, scintillation=False).level1b
        peer, measured, settings, pixels = set_up_peer(level1b)

    def ours():
        return gomosjax.retrieve([level1b] * COPIES, recipe="one-step", covariance=True)

    def theirs():
        peer.update_state(peer.mean)
        # Its dcost is our squared step, divided by the size of the state.
        limit = settings.tolerance / peer.mean.size
        minimiser = Rodgers(
            settings.max_iterations, convergence_factor=limit, convergence_check_method="dcost"
        )
        result = minimiser.retrieve(measured, peer, peer)
        return {name: result[name] for name in ("xs", "solution_covariance")}  # the rest is large

    def check(our, their):
        rays, steps = peer.ozone_sigma_cm3.size, len(their["xs"]) - 1
        our = our.isel(time=0, vertical=slice(rays))
        # Ours is smoothed to a set resolution, and theirs hardly at all.
        smoothed = our.O3_number_density_avk.values @ (
            peer.ozone_sigma_cm3 * their["xs"][-1][:rays]
        )
        km = our.altitude.values / 1e3
        inside = (km >= COMPARED_KM[0]) & (km <= COMPARED_KM[1])
        value, sigma = (our[f"O3_number_density{end}"].values for end in ("", "_uncertainty"))
        difference = np.abs(smoothed - value)
        worst = (difference / (MOST_BIAS * np.abs(value) + MOST_SIGMAS * sigma))[inside].max()
        text = (
            f"{rays} rays, {pixels} pixels, {peer.mean.size} unknowns besides our grey errors; "
            f"{int(our.iterations.max())} iterations in {settings.passes} passes against {steps}; "
            f"ozone at {COMPARED_KM[0]:g}-{COMPARED_KM[1]:g} km within "
            f"{100 * (difference / value)[inside].max():.1f} %, and {worst:.2f} of the limit "
            f"({100 * MOST_BIAS:g} % + {MOST_SIGMAS:g} sigma)"
        )
        return bool(worst < 1 and steps < settings.max_iterations), text

    return ours, theirs, check
