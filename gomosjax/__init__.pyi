from . import limb as limb
from . import lines as lines
from . import nadir as nadir
from . import occultation as occultation
from . import oe as oe
from . import thermal as thermal
from . import validation as validation
from ._api.collect import convert as convert
from ._api.collect import screen as screen
from ._api.demo import demo as demo
from ._api.plot import plot as plot
from ._api.retrieve import retrieve as retrieve
from ._base.errors import InputError as InputError
from ._base.errors import InputWarning as InputWarning
from ._base.errors import RetrievalWarning as RetrievalWarning
from ._base.presets import recipes as recipes
from ._files.cross_section_files import read_cross_section as read_cross_section
from ._files.products import read as read
from ._files.products import write as write
from .level3.averaging import grid as grid
from .level3.merging import merge as merge
from .occultation.screening import screening_report as screening_report
from .occultation.simulation.simulator import simulate as simulate
from .physics.spectroscopy.cross_sections import CrossSection as CrossSection
from .validation.comparing import compare as compare

__version__: str
