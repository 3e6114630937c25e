"""The emission of `physics`, under the names by which users reach it."""

from gomosjax.physics.emission import brightness_temperature, planck, radiance

__all__ = ["brightness_temperature", "planck", "radiance"]
