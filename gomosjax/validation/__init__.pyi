from .collocation import collocate as collocate
from .quantities import to_quantity as to_quantity
from .regridding import regrid as regrid
from .smoothing import smooth as smooth
