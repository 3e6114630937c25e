from .hitran import read as read
from .lookup_table import LineTable as LineTable
from .table_cache import tabulate as tabulate
from .voigt import LineList as LineList
from .voigt import LineSpectrum as LineSpectrum
