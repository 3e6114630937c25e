from .elements import Scene as Scene
from .forward_model import Medium as Medium
from .forward_model import radiance as radiance
from .paths import Sight as Sight
from .simulator import simulate as simulate
