"""The solver of `physics.scattering`, under the names by which users reach it."""

from gomosjax.physics.scattering.acceleration import Acceleration
from gomosjax.physics.scattering.beams import Angles
from gomosjax.physics.scattering.medium import Aerosol, Cloud, Layers, Surface
from gomosjax.physics.scattering.radiance import Solver, radiance, stokes

__all__ = [
    "Acceleration",
    "Aerosol",
    "Angles",
    "Cloud",
    "Layers",
    "Solver",
    "Surface",
    "radiance",
    "stokes",
]
