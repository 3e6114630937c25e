from .forward_model import Scene as Scene
from .radiative_transfer import brightness_temperature as brightness_temperature
from .radiative_transfer import planck as planck
from .radiative_transfer import radiance as radiance
from .simulator import simulate as simulate
