from .algorithm import differentiable as differentiable
from .elements import Scene as Scene
from .forward_model import Atmosphere as Atmosphere
from .forward_model import Geometry as Geometry
from .forward_model import Optics as Optics
from .forward_model import optical_depth as optical_depth
from .forward_model import transmission as transmission
