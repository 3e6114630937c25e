"""Where the star would have been seen without an atmosphere, and with the background one."""

from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from numpy.polynomial import Polynomial
from scipy.interpolate import CubicSpline

from gomosjax._base.errors import InputError
from gomosjax._files.times import to_seconds
from gomosjax.occultation.instrument import Instrument
from gomosjax.occultation.level1.geolocation import LEAST_RAYS, View, located_records
from gomosjax.occultation.level1.records import Records
from gomosjax.physics.atmosphere.background import ALTITUDE_KM, Background
from gomosjax.physics.rays.refraction import bend
from gomosjax.physics.spectroscopy.air import standard_refractivity

MOST_DURATION_S = 600.0
_GEOLOCATION_RAD, _MODEL_SHARE = 2e-8, 3e-3  # the errors of a straight line found from a bent ray
_SECONDS_PER_DEGREE = 60.0  # of the polynomials, beyond the third

_bend = jax.jit(bend)


class Refraction(NamedTuple):
    """The background's rays of one colour, by the altitude of their lowest point."""

    impact_km: CubicSpline
    bending_rad: CubicSpline

    @classmethod
    def of(cls, background: Background, refractivity: float, earth_km: float) -> "Refraction":
        with jax.enable_x64(True):
            rays = _bend(
                ALTITUDE_KM, ALTITUDE_KM, background.air_density_cm3, refractivity, earth_km
            )
        return cls(*(CubicSpline(ALTITUDE_KM, np.asarray(values)) for values in rays))

    def straight_rad(self, altitude_km: np.ndarray, orbit_km: np.ndarray) -> np.ndarray:
        """The angle between the centre of curvature and the straight line to the star."""
        return np.arcsin(self.impact_km(altitude_km) / orbit_km) - self.bending_rad(altitude_km)

    def magnification(self, altitude_km: np.ndarray, orbit_km: np.ndarray) -> np.ndarray:
        """Of an error in an angle, for it also puts the ray at a wrong height: 1 / dilution."""
        range_km = np.sqrt(orbit_km**2 - self.impact_km(altitude_km) ** 2)
        slope = self.bending_rad(altitude_km, 1) / self.impact_km(altitude_km, 1)
        return np.maximum(1 - range_km * slope, 1.0)


class Sightline(NamedTuple):
    """Smooth functions of the seconds since the start of the first record."""

    view: View
    start_s: np.ndarray
    """Of each record."""
    straight_rad: Polynomial
    orbit_km: Polynomial
    tilt_rad: Polynomial

    @classmethod
    def of(cls, level1b: xr.Dataset, instrument: Instrument) -> "Sightline":
        records = Records(level1b, located_records(level1b, ALTITUDE_KM[-1]))
        if len(records) < LEAST_RAYS:
            raise InputError(
                f"only {len(records)} records are unflagged and have a sound geolocation; "
                f"{LEAST_RAYS} are needed"
            )
        view = View.of(records, instrument)
        start_s = to_seconds(records["datetime_start"])
        start_s -= start_s.min()
        if start_s.max() > MOST_DURATION_S:
            raise InputError(f"it lasts {start_s.max():.0f} s; the limit is {MOST_DURATION_S:g}")
        seconds = start_s + view.ray_delay_s
        degree = min(3 + int(start_s.max() / _SECONDS_PER_DEGREE), 7, len(records) // 3)

        # The file's rays were traced through its own air, which ours only approximates. So the
        # straight line is taken mostly from the high ones, and continued smoothly.
        traced = Refraction.of(
            view.air.background, standard_refractivity(view.ray_nm), view.earth_km
        )
        altitude_km = records.values_in("altitude", "km")
        error_rad = _GEOLOCATION_RAD + _MODEL_SHARE * np.abs(traced.bending_rad(altitude_km))
        straight_rad = traced.straight_rad(altitude_km, view.orbit_km)
        return cls(
            view,
            start_s,
            Polynomial.fit(seconds, straight_rad, degree, w=1 / error_rad),
            *(Polynomial.fit(seconds, values, degree) for values in (view.orbit_km, view.tilt_rad)),
        )

    def refraction(self, refractivity: float) -> Refraction:
        return Refraction.of(self.view.air.background, refractivity, self.view.earth_km)

    def altitude_km(self, refraction: Refraction, seconds: np.ndarray) -> np.ndarray:
        """The lowest point of the background's ray at these times."""
        orbit_km, middle_km = self.orbit_km(seconds), self.orbit_km(np.median(self.start_s))
        level_km = np.linspace(0, ALTITUDE_KM[-1], 10 * ALTITUDE_KM.size)
        # Where a sharp inversion makes rays cross, this keeps the table ordered.
        table_rad = np.maximum.accumulate(refraction.straight_rad(level_km, middle_km))
        wanted_rad = self.straight_rad(seconds)
        first_km = np.interp(wanted_rad, table_rad, level_km)
        wanted_rad += refraction.straight_rad(first_km, middle_km)
        wanted_rad -= refraction.straight_rad(first_km, orbit_km)
        return np.interp(wanted_rad, table_rad, level_km)

    def height_km(self, seconds: np.ndarray, bending_rad: np.ndarray) -> np.ndarray:
        """The impact parameter, less the Earth's radius, of rays that were bent so much."""
        apparent_rad = self.straight_rad(seconds) + bending_rad
        return self.orbit_km(seconds) * np.sin(apparent_rad) - self.view.earth_km

    @property
    def obliquity_deg(self) -> float:
        view = self.view
        level = np.abs(view.records.values_in("altitude", "km") - 35).argmin()
        seconds = self.start_s[level] + np.array([0.0, view.exposure_s])
        fall_km = np.diff(self.height_km(seconds, np.zeros(2)))[0]
        return float(
            np.degrees(np.arctan2(view.sideways_km_s[level] * view.exposure_s, abs(fall_km)))
        )
