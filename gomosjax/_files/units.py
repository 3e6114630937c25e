"""Units as CF and HARP spell them, such as `molec/cm^3`, `mol m-2` and `(ppmv)2`.

Pint knows the words and their prefixes. Products, quotients and powers are read here, by the rules
of UDUNITS, because Pint's own syntax differs and would evaluate a file's text.
"""

import math
import re
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from gomosjax.physics.atmosphere.layering import MOLECULES_CM2_PER_DU

AVOGADRO = 6.02214076e23
_LONGEST = 100
_DEFINITIONS = (
    f"dobson = {MOLECULES_CM2_PER_DU} * molec / cm**2 = DU = du = dobson_unit",
    "photon = count",
    "ppv = 1 = _ = vmr",
    "ppmv = 1e-6",
    "ppbv = 1e-9 = _ = ppb",
    "pptv = 1e-12 = _ = ppt",
    "gpm = meter",
)
_PHRASES = (
    (r"^W/m\^2\.sr\.m\^-1$", "W/(m2 sr m-1)"),  # HARP's IASI means this, though it lacks brackets
    (r"(?i)^deg(ree)?s?[ _]?(north|east|n|e)$", "degree"),
    (r"(?i)^([°º]|deg(ree)?s?\.?)?[ _]?(c|celsius)$", "degC"),
    (r"(?i)^(°|deg(ree)?s?\.?)?[ _]?(k|kelvin)$", "K"),
    (r"(?i)\bdobson units?\b", "DU"),
    (r"(?i)\bmb\b", "mbar"),  # not the millibarn
    (r"(?i)^nb$", "nbar"),
    (r"(?i)^(k?m) ?a\.?s\.?l\.?$", r"\1"),
    (r"(?i)\bper\b", "/"),
    (r"^°$", "degree"),
    (r"#", "count"),
    (r"%", "percent"),
)
_ANY_CASE = {"hpa": "hPa", "kpa": "kPa", "pa": "Pa"}
_PLAIN = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻\N{MINUS SIGN}·", "0123456789--.")
_FACTOR = re.compile(r"\s*(?:(\()|([^\W\d]+)|(\d+(?:\.\d+)?(?:[eE][-+]?\d+)?))")
_POWER = re.compile(r"(?:\s*(?:\^|\*\*)\s*)?([-+]?\d\d?)(?!\d)|\^[({]([-+]?\d\d?)[)}]")
_JOINT = re.compile(r"\s*([/*.]?)\s*")
_EVERYDAY = {("m", "km"): 1e-3, ("km", "m"): 1e3, ("Pa", "hPa"): 0.01, ("hPa", "Pa"): 100.0}
"""These spare most runs the half second that Pint takes to load."""


class _Unit(NamedTuple):
    size: float
    powers: dict[str, float]
    """Of the base units. Moles are counted as molecules, and counts have no dimension."""

    def times(self, other: "_Unit", power: int) -> "_Unit":
        powers = {
            base: self.powers.get(base, 0) + power * other.powers.get(base, 0)
            for base in self.powers | other.powers
        }
        return _Unit(self.size * other.size**power, {b: n for b, n in powers.items() if n})


_ONE = _Unit(1.0, {})


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry


def _word(word: str) -> _Unit:
    from pint import PintError

    try:
        zero, root = (
            _registry().Quantity(n, _registry().get_name(word)).to_root_units() for n in (0.0, 1.0)
        )
    except PintError:
        raise ValueError(word) from None
    if zero.magnitude:  # as Fahrenheit has
        raise ValueError(word)
    powers = dict(root.unit_items())
    powers.pop("count", None)
    return _Unit(root.magnitude * AVOGADRO ** powers.pop("mole", 0), powers)


def _product(text: str, position: int = 0) -> tuple[_Unit, int]:
    """The unit from a position to the end, or to a closing bracket; and where that is."""
    unit, sign = _ONE, 1
    while found := _FACTOR.match(text, position):
        position = found.end()
        if found[1]:
            factor, position = _product(text, position)
            if text[position : position + 1] != ")":
                break
            position += 1
        else:
            factor = _word(found[2]) if found[2] else _Unit(float(found[3]), {})
        if power := _POWER.match(text, position):
            position, sign = power.end(), sign * int(power[1] or power[2])
        unit = unit.times(factor, sign)
        joint = _JOINT.match(text, position)
        assert joint
        position, sign = joint.end(), -1 if joint[1] == "/" else 1
        if not joint[1] and text[position : position + 1] in ("", ")"):
            return unit, position
    raise ValueError(text)


def _spelt_out(text: str) -> str:
    text = text.strip().translate(_PLAIN).removeprefix("[").removesuffix("]")
    for pattern, plain in _PHRASES:
        text = re.sub(pattern, plain, text)
    return text or "1"


def _parsed(text: str) -> _Unit | None:
    if len(text) > _LONGEST:
        return None
    try:
        unit, end = _product(text := _spelt_out(text).replace("degC", "K"))
    except (ValueError, ArithmeticError):
        return None
    if not unit.powers and re.search(r"(?<![a-z])[kmuµn]?g(?![a-z])|gram", text):
        unit = unit._replace(powers={"a ratio of masses, and not of volumes": 1})
    return unit if end == len(text) and 0 < unit.size < math.inf else None


@lru_cache(1000)
def _factor(given: str, wanted: str) -> float | None:
    if (target := _parsed(wanted)) is None:
        return None
    # In capitals, `KM` means nothing and `PA` is no pressure, so only one reading is possible.
    lowered = re.sub("[a-z]+", lambda word: _ANY_CASE.get(word[0], word[0]), given.lower())
    for unit in map(_parsed, (given, lowered)):
        if unit is not None and unit.powers == target.powers:
            return float(f"{unit.size / target.size:.14g}")
    return None


def _zero_k(units: str) -> float:
    return 273.15 if _spelt_out(units[:_LONGEST]) == "degC" else 0.0


def is_per_cent(units: object) -> bool:
    return str(units).strip().lower() in ("%", "percent", "per cent")


def scale_between(given: str, wanted: str) -> float | None:
    """The factor from one unit to another, if both are known and of one kind.

    Between Celsius and kelvin it holds for differences only.
    """
    if given == wanted and given != "None":
        return 1.0
    return _EVERYDAY.get((given, wanted)) or _factor(given, wanted)


def converted(values: np.ndarray, given: str, wanted: str) -> np.ndarray | None:
    """Values in other units; None if `scale_between` has no factor."""
    if (scale := scale_between(given, wanted)) is None:
        return None
    values = scale * np.asarray(values, float)
    return values + (_zero_k(given) - _zero_k(wanted)) if "K" in (given, wanted) else values
