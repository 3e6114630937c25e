"""Line-by-line absorption: Voigt profiles with HITRAN's laws of pressure and temperature.

The parameters are defined at hitran.org/docs/definitions-and-units. A line at the wavenumber nu0,
with the lower-state energy E, has at the temperature T the intensity

    S(T) = S(T0) Q(T0) / Q(T) exp(-c2 E (1/T - 1/T0)) (1 - exp(-c2 nu0/T)) / (1 - exp(-c2 nu0/T0)),

where T0 is 296 K, Q the partition sum and c2 the second radiation constant. At p atmospheres and
the mixing ratio q, a molecule of mass m has

    the Lorentz half width          gamma = p ((1 - q) gamma_air + q gamma_self) (T0 / T)^n
    the Doppler half width at 1/e   alpha = (nu0 / c) sqrt(2 k T / m)
    the centre                      nu_c = nu0 + p (1 - q) delta_air.

With Faddeeva's function w, the line's cross section is Voigt's profile,

    sigma(nu) = S(T) Re w(x + i y) / (alpha sqrt(pi)),  x = (nu - nu_c) / alpha,  y = gamma / alpha.
"""

import math
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import wofz
from jaxtyping import Array, ArrayLike, Float, Int

from gomosjax._base.arrays import unmasked, without_masks
from gomosjax._base.errors import InputError, RetrievalWarning
from gomosjax._base.interpolation import interpolate_cubic
from gomosjax._base.precision import require_float64
from gomosjax._base.tables import load_table
from gomosjax.physics.emission import SECOND_RADIATION_CONSTANT_CM_K

MOST_POINTS = 20_000_000
_REFERENCE_K, _REFERENCE_PA = 296.0, 101325.0
_GAS_CONSTANT_OVER_C2 = 8314.462618 / 299792458.0**2  # dalton per kelvin
_CORE_WIDTHS = 20.0  # Doppler widths at 296 K; the formula of the wings holds to 1e-4 beyond
_MOST_UNKNOWN_SHARE = 0.01  # of the summed intensity, in lines without a lower-state energy
_MIXING_RATIO_MARGIN = 0.01  # a fit or a finite difference may step this far outside 0 to 1


class LineList(NamedTuple):
    """HITRAN's parameters, at 296 K and one atmosphere. Widths are half widths."""

    wavenumber_per_cm: Float[ArrayLike, " line"]
    intensity_cm: Float[ArrayLike, " line"]
    """Per molecule of the gas, in its natural mixture of isotopologues."""
    air_width_per_cm: Float[ArrayLike, " line"]
    self_width_per_cm: Float[ArrayLike, " line"]
    lower_energy_per_cm: Float[ArrayLike, " line"]
    """HITRAN gives -1 where it is unknown. Such a line's intensity is right only at 296 K."""
    width_exponent: Float[ArrayLike, " line"]
    air_shift_per_cm: Float[ArrayLike, " line"]
    isotopologue: Int[ArrayLike, " line"]
    """The row of the embedded table of masses and partition sums."""

    @property
    def gas(self) -> np.ndarray:
        """The formula of each line's molecule."""
        return load_table("isotopologues")["gas"][np.asarray(self.isotopologue)]

    def where(self, chosen: np.ndarray) -> "LineList":
        """The lines that a mask or an array of indices selects."""
        return LineList._make(np.asarray(column)[chosen] for column in self)


def doppler_width_per_cm(lines: LineList, temperature_k: ArrayLike) -> Float[Array, " line"]:
    """The half width at 1/e."""
    mass_da = jnp.asarray(load_table("isotopologues")["mass_da"])[lines.isotopologue]
    return jnp.sqrt(2 * _GAS_CONSTANT_OVER_C2 * temperature_k / mass_da) * lines.wavenumber_per_cm


def partition_sums(temperature_k: ArrayLike) -> Float[Array, " isotopologue"]:
    """TIPS-2025, of every isotopologue; NaN outside the table's 50-1000 K."""
    table, kelvin = load_table("isotopologues"), jnp.asarray(temperature_k, float)
    nodes_k = table["temperature_k"]
    log_sums = jax.vmap(interpolate_cubic, (None, None, 0))(
        jnp.log(kelvin), jnp.log(nodes_k), jnp.log(table["partition_sum"])
    )
    return jnp.where((kelvin >= nodes_k[0]) & (kelvin <= nodes_k[-1]), jnp.exp(log_sums), jnp.nan)


def _intensity_cm(lines: LineList, temperature_k: Array) -> Array:
    """S(T). The two Boltzmann factors share one exponential, as each alone may underflow."""

    def thermal(kelvin: ArrayLike) -> tuple[Array, Array]:
        per_wavenumber = -SECOND_RADIATION_CONSTANT_CM_K / kelvin
        unstimulated = -jnp.expm1(per_wavenumber * jnp.asarray(lines.wavenumber_per_cm))
        share = unstimulated / partition_sums(kelvin)[lines.isotopologue]
        return share, jnp.asarray(lines.lower_energy_per_cm) * per_wavenumber

    (share, exponent), (share_0, exponent_0) = thermal(temperature_k), thermal(_REFERENCE_K)
    return lines.intensity_cm * share / share_0 * jnp.exp(exponent - exponent_0)


def _core(x: Array, y: Array) -> Array:
    """The Voigt function, Re w(x + i y)."""
    return wofz(jax.lax.complex(x, jnp.broadcast_to(y, x.shape))).real


def _wing(x: Array, y: Array) -> Array:
    """The same far from the centre, where w(z) is nearly i z / (z^2 - 1/2) / sqrt(pi)."""
    x2, y2 = x * x, y * y
    return y / math.sqrt(math.pi) * (x2 + y2 + 0.5) / ((x2 - y2 - 0.5) ** 2 + 4 * x2 * y2)


class _Windows(eqx.Module):
    """For each line, as many adjacent grid points as the one that needs the most."""

    first: Int[Array, " line"]
    size: int = eqx.field(static=True)

    @classmethod
    def around(cls, grid: np.ndarray, centres: np.ndarray, reach: float) -> "_Windows":
        first, end = (np.searchsorted(grid, centres + 1.001 * side) for side in (-reach, reach))
        size = int(np.max(end - first, initial=1))
        return cls(jnp.asarray(np.minimum(first, grid.size - size)), size)


def _warn_of_unknown_energies(lines: LineList) -> None:
    intensity_cm = np.asarray(lines.intensity_cm)
    unknown_cm = intensity_cm[np.asarray(lines.lower_energy_per_cm) < 0].sum()
    if unknown_cm > _MOST_UNKNOWN_SHARE * intensity_cm.sum():
        warnings.warn(
            f"{unknown_cm / intensity_cm.sum():.0%} of the intensity of {lines.gas[0]} is in lines "
            "of unknown lower-state energy. They are scaled with temperature as if from the ground "
            "state, which makes them too strong in cold air; give them an energy or leave them out",
            RetrievalWarning,
            stacklevel=2,
        )


class LineSpectrum(eqx.Module):
    """The cross section of one gas on a grid, as a function of pressure and temperature.

    It can be differentiated in those and in the fields of `lines`. There is no line mixing, no
    speed dependence and no continuum. It warns if over 1 % of the intensity is in lines of unknown
    lower-state energy, whose dependence on temperature is then wrong.

    Args:
        lines: Of one gas.
        wavenumber_per_cm: An increasing grid; it need not be even.
        wing_per_cm: Each line is cut off this far from its unshifted centre.
    """

    lines: LineList
    wavenumber_per_cm: Float[Array, " point"]
    wing_per_cm: float = eqx.field(static=True)
    _core_per_cm: float = eqx.field(static=True)
    _cores: _Windows
    _wings: _Windows

    def __init__(
        self, lines: LineList, wavenumber_per_cm: ArrayLike, wing_per_cm: float = 25.0
    ) -> None:
        require_float64()
        grid = unmasked(wavenumber_per_cm)
        if grid.ndim != 1 or not 1 <= grid.size <= MOST_POINTS:
            raise InputError(f"wavenumber_per_cm must be a row of 1 to {MOST_POINTS:,} points")
        if not (np.diff(grid, prepend=0) > 0).all() or np.isinf(grid[-1]):
            raise InputError("wavenumber_per_cm must be positive and strictly increase")
        if not 0 < wing_per_cm < np.inf:
            raise InputError("wing_per_cm must be positive")
        if any(np.ma.is_masked(column) for column in lines):
            raise InputError("some of the lines' values are masked; leave those lines out")
        if len(gases := np.unique(lines.gas)) > 1:
            raise InputError(f"the lines are of {', '.join(gases)}; choose one gas")
        centres = np.asarray(lines.wavenumber_per_cm)
        near = (centres >= grid[0] - wing_per_cm) & (centres <= grid[-1] + wing_per_cm)
        self.lines = jax.tree.map(jnp.asarray, lines.where(near))
        _warn_of_unknown_energies(lines.where(near))
        self.wavenumber_per_cm, self.wing_per_cm = jnp.asarray(grid), float(wing_per_cm)
        widest = np.max(doppler_width_per_cm(self.lines, _REFERENCE_K), initial=0)
        # A shifted centre stays within the core, or else the line is so broad that it has none.
        shift = np.max(np.abs(self.lines.air_shift_per_cm), initial=0)
        self._core_per_cm = float(min(_CORE_WIDTHS * widest + 2 * shift, wing_per_cm))
        self._cores = _Windows.around(grid, centres[near], self._core_per_cm)
        self._wings = _Windows.around(grid, centres[near], wing_per_cm)

    def __call__(
        self, pressure_pa: ArrayLike, temperature_k: ArrayLike, mixing_ratio: ArrayLike = 0.0
    ) -> Float[Array, " point"]:
        """In cm2 a molecule, for one state.

        `mixing_ratio` sets the share of self-broadening; it is a fraction from 0 to 1, not in ppm.
        The result is NaN for one outside that range, and for a negative pressure.
        """
        given = without_masks((pressure_pa, temperature_k, mixing_ratio))
        state = (jnp.asarray(value, float) for value in given)
        return _sum_lines(self, *state)


@jax.jit
def _sum_lines(
    spectrum: LineSpectrum, pressure_pa: Array, temperature_k: Array, mixing_ratio: Array
) -> Array:
    lines, grid = spectrum.lines, spectrum.wavenumber_per_cm
    atmospheres = pressure_pa / _REFERENCE_PA
    doppler = doppler_width_per_cm(lines, temperature_k)
    lorentz = (1 - mixing_ratio) * lines.air_width_per_cm + mixing_ratio * lines.self_width_per_cm
    lorentz *= atmospheres * (_REFERENCE_K / temperature_k) ** lines.width_exponent
    each = (
        lines.wavenumber_per_cm,
        (1 - mixing_ratio) * atmospheres * lines.air_shift_per_cm,
        1 / doppler,
        lorentz / doppler,
        _intensity_cm(lines, temperature_k) / (math.sqrt(math.pi) * doppler),
    )
    total = jnp.zeros_like(grid)
    for shape, windows, inner, outer in (
        (_core, spectrum._cores, -1.0, spectrum._core_per_cm),
        (_wing, spectrum._wings, spectrum._core_per_cm, spectrum.wing_per_cm),
    ):
        # Recomputing keeps the memory of a gradient from growing as lines times points.
        @jax.checkpoint
        def add(
            total: Array,
            line: tuple[Array, ...],
            part: tuple = (shape, windows.size, inner, outer),
        ) -> tuple[Array, None]:
            (first, centre, shift, per_width, y, peak), (shape, size, inner, outer) = line, part
            offset = jax.lax.dynamic_slice_in_dim(grid, first, size) - centre
            inside = (jnp.abs(offset) > inner) & (jnp.abs(offset) <= outer)
            x = jnp.where(inside, (offset - shift) * per_width, _CORE_WIDTHS)
            added = jnp.where(inside, peak * shape(x, y), 0.0)
            added += jax.lax.dynamic_slice_in_dim(total, first, size)
            return jax.lax.dynamic_update_slice_in_dim(total, added, first, 0), None

        total, _ = jax.lax.scan(add, total, (windows.first, *each))
    valid = (pressure_pa >= 0) & (jnp.abs(mixing_ratio - 0.5) <= 0.5 + _MIXING_RATIO_MARGIN)
    return total * jnp.where(valid, 1.0, jnp.nan)
