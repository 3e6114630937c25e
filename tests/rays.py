"""An atmosphere with waves, and rays through it. Nothing here uses the package's refraction."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve

from gomosjax.physics.atmosphere.geodesy import curvature_radius_km

EARTH_KM = curvature_radius_km(45.0, 0.0)  # where `simulate` looks by default
ORBIT_KM = EARTH_KM + 800
STEP_KM = 5e-4
KM = np.arange(0, 130, STEP_KM)


def refractivity_per_cm3(nm):
    """Ciddor (1996), which is not the package's formula."""
    squared = (1e3 / nm) ** 2
    return 1e-8 * (5792105 / (238.0185 - squared) + 167917 / (57.362 - squared)) / 2.546899e19


class Air(NamedTuple):
    """On `KM`."""

    temperature_k: np.ndarray
    density_cm3: np.ndarray

    @classmethod
    def hydrostatic(cls, temperature_k, surface_pa=101325.0):
        gravity = 9.8062 * (6371 / (6371 + KM)) ** 2
        depth = cumulative_trapezoid(1e3 * gravity / (287.058 * temperature_k), KM, initial=0)
        return cls(temperature_k, surface_pa * np.exp(-depth) / (1.380649e-17 * temperature_k))

    def temperature_at(self, km):
        return np.interp(km, KM, self.temperature_k)

    def density_at(self, km):
        return np.exp(np.interp(km, KM, np.log(self.density_cm3)))


def smooth_temperature_k(truth):
    return CubicSpline(truth.altitude[0] / 1e3, truth.temperature[0])(KM)


def weather_k(random, size_k=5.0):
    """What a climatology misses: waves of 8 to 60 km."""
    lengths_km = np.geomspace(8, 60, 6)[:, None]
    waves = np.sin(2 * np.pi * (KM / lengths_km + random.random((6, 1))))
    return size_k * np.sqrt(2 / 6) * waves.sum(axis=0)


def saturated_waves(random, longest_km=0.5, shortest_km=0.015):
    """Relative temperatures with the spectrum 0.1 N^4 / g^2 m^-3 of breaking gravity waves."""
    per_m = 2 * np.pi * np.fft.rfftfreq(KM.size, 1e3 * STEP_KM)
    outer, inner = (2 * np.pi / (1e3 * km) for km in (longest_km, shortest_km))
    spectrum = 0.1 * (4e-4 / 9.7) ** 2 * per_m**2 / (per_m**2 + outer**2) ** 2.5
    spectrum *= np.exp(-((per_m / inner) ** 2))
    white = np.fft.rfft(random.normal(size=KM.size))
    return np.fft.irfft(white * np.sqrt(spectrum * np.pi / (1e3 * STEP_KM)), KM.size)


def integrated_rays(air, lowest_km, nm, step_km=1.0):
    """Impact parameters and bending, by Runge-Kutta steps of d(n t)/ds = grad n in a plane."""
    excess = refractivity_per_cm3(nm) * air.density_cm3
    slope = np.gradient(excess, KM)

    def rate(state):
        place, momentum = state
        radius = np.hypot(*place)
        gradient = np.interp(radius - EARTH_KM, KM, slope, right=0)
        return np.array([momentum / np.hypot(*momentum), gradient * place / radius])

    index, zero = 1 + np.interp(lowest_km, KM, excess), np.zeros_like(lowest_km)
    state = np.array([[zero, EARTH_KM + lowest_km], [index, zero]])
    for _ in range(round(1400 / step_km)):
        k1 = rate(state)
        k2 = rate(state + step_km / 2 * k1)
        k3 = rate(state + step_km / 2 * k2)
        state = state + step_km / 6 * (k1 + 2 * k2 + 2 * k3 + rate(state + step_km * k3))
    return index * (EARTH_KM + lowest_km), -2 * np.arctan2(state[1, 1], state[1, 0])


def dense_rays(air, nm):
    """The same for a ray every half metre. Each crosses shells of constant d ln n / d(n r)."""
    excess = refractivity_per_cm3(nm) * air.density_cm3
    x_km = (EARTH_KM + KM) * (1 + excess)
    edge_km = x_km[0] + KM
    slope = np.diff(np.interp(edge_km, x_km, np.log1p(excess))) / STEP_KM
    impact_km, crossing = edge_km[:-1], 2 * np.diff(np.sqrt(KM))
    # The mean of x and a, which differ by under 1 %, is taken as their geometric mean.
    total = fftconvolve((slope * impact_km**-0.25)[::-1], crossing)[: slope.size][::-1]
    return impact_km, -np.sqrt(2) * impact_km**0.75 * total


def bending_table(impact_km, bending_rad, nm=630.0):
    """Rows of bending angles, at the time and place of the default simulation."""
    bending_rad = np.atleast_2d(bending_rad)
    rows = len(bending_rad)
    facts = {
        "latitude": (45.0, "degree_north"),
        "longitude": (0.0, "degree_east"),
        "wavelength": (nm, "nm"),
        "earth_radius": (EARTH_KM, "km"),
    }
    variables = {name: ("time", np.full(rows, v), {"units": u}) for name, (v, u) in facts.items()}
    dims = ("time", "vertical")
    variables["impact_parameter"] = (
        dims,
        np.broadcast_to(impact_km, bending_rad.shape),
        {"units": "km"},
    )
    variables["bending_angle"] = dims, bending_rad, {"units": "rad"}
    return xr.Dataset(variables).assign(
        datetime=("time", np.full(rows, np.datetime64("2007-01-11T23:00", "ns")))
    )


def straight_angles(level1b, samples):
    """From the centre of the Earth to the unbent star, at the middle of each sample."""
    # The simulator's straight line falls evenly, and is the ray itself at the top.
    top_km = level1b.altitude.values[:4] / 1e3
    exposures = (np.arange(level1b.sizes["time"] * samples) + 0.5) / samples - 0.5
    return np.arcsin((EARTH_KM + top_km[0] + np.diff(top_km).mean() * exposures) / ORBIT_KM)


def traced_photometers(level1b, air, colours=9):
    """The product with flicker in the spectra of both bands, and the bands' own transmissions.

    Extinction is that of the noiseless spectra in `level1b`. Rays may cross; nothing is shifted.
    """
    angle = straight_angles(level1b, 2000)[::-1]
    bins = (angle - angle[0]), np.arange(angle.size)
    pixel_nm, reference = level1b.wavelength.values, level1b.reference_spectrum.values
    spectra = level1b.wavelength_photon_transmittance.values[::-1]
    bands, gains = [], {}
    for edges_nm in (np.linspace(473, 527, colours + 1), np.linspace(646, 698, colours + 1)):
        flux, star = np.zeros(angle.size), 0
        for nm in (edges_nm[1:] + edges_nm[:-1]) / 2:
            impact_km, bending = dense_rays(air, nm)
            arrival = np.arcsin(impact_km / ORBIT_KM) - bending - angle[0]
            arrival = np.interp(
                np.arange(0, arrival.size - 1, 0.25), np.arange(arrival.size), arrival
            )
            place = np.interp(arrival, *bins, left=-1, right=-1)
            left, place = place[place >= 0].astype(int), place[place >= 0]
            count = np.bincount(left, left + 1 - place, angle.size + 1)
            count[1:] += np.bincount(left, place - left, angle.size)
            # Diffraction blurs about a Fresnel scale.
            fall_km = np.ptp(np.sin(angle[:2])) * ORBIT_KM
            count = gaussian_filter1d(count[:-1], 0.6e-3 / fall_km, mode="nearest")
            gain = count * STEP_KM / 4 / fall_km

            # The red band goes on beyond the last pixel, as the spectrum would without oxygen.
            near = (np.abs(pixel_nm - min(nm, 680)) < (3 if nm < 680 else 12)) & (pixel_nm < 685)
            line = np.polyfit(pixel_nm[near] - nm, np.log(spectra[:, near]).T, 1)
            smooth = line[1] - np.log(_dilution(level1b)[::-1])
            photons = np.polyfit(pixel_nm[near] - nm, reference[near], 1)[1]
            centres = 2000 * (np.arange(len(spectra)) + 0.5)
            light = gain * np.exp(CubicSpline(centres, smooth)(bins[1]))
            gains[nm] = (light.reshape(len(spectra), -1).mean(axis=1) / np.exp(line[1]))[::-1]
            flux += photons * light
            star += photons
        bands.append((flux / star)[::-1].reshape(-1, 500, 4).mean(axis=2))
    flicker = [np.interp(pixel_nm, list(gains), ray) for ray in np.transpose([*gains.values()])]
    flickering = level1b.wavelength_photon_transmittance * np.array(flicker)
    return level1b.assign(wavelength_photon_transmittance=flickering), np.stack(bands, axis=1)


def _dilution(level1b):
    fall = np.gradient(level1b.altitude.values)
    return fall / fall[0]


def counted(level1b, transmission, random, magnitude, decorrelation=0.0):
    """The product with these photometers, and with flicker that the two do not share."""
    own = gaussian_filter1d(random.normal(size=transmission.shape), 1.5)
    light = transmission * np.exp(decorrelation * own / own.std() - decorrelation**2 / 2)
    electrons = 10 ** (-0.4 * magnitude) * np.array([3500, 1900])[:, None] * light
    signal = random.poisson(electrons) + random.normal(0, 17, electrons.shape)
    return level1b.assign(photometer_signal=level1b.photometer_signal.copy(data=signal))
