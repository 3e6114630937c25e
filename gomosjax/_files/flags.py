"""What a product's `validity` means. It is a score, a bit field or a code, by product.

The meaning is kept as a rule in the attribute `usable_values`, so that it outlasts a conversion.
"""

import operator
import re
from collections.abc import Callable

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError

RULE, _UNKNOWN = "usable_values", "unknown"
GAP = "value_if_missing"
"""The attribute that keeps the declared fill of a flag, which cannot hold NaN."""
_SYNTAX = "codes like 0,1, a bound like >50, bits that must be clear like clear:5, or any"
_BOUNDS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_SCORE = "51-100"
"""The product readmes of Sentinel-5P ask for a `qa_value` of over 0.5."""
MLS = "clear:1"
"""HARP sets the lowest bit for any error, and higher ones for mere remarks too."""
_OMTO3 = "0,1,128,129"
"""Good, or corrected for glint; bit 7 only says where the cloud's pressure is from."""
_BY_DESCRIPTION = (
    ("why the flight is flagged", "clear:12"),  # an early end or a gap spoils no other level
    (r"\b0 if good", "0"),
    ("continuous quality descriptor|quality assurance value", _SCORE),
    (r"^PCD \(product confidence data\)", "0"),
    ("^processing quality flag$", "clear:255"),  # Sentinel-5P: an error code, then warnings
    ("^processing quality flags; bit 0|^quality flags for .* retrieval", "0"),  # GOME, GOME-2
    ("^quality flag for the .* (mixing ratio|temperature)", MLS),
    ("^flag describing the .* vertical column density", "clear:2"),  # SCIAMACHY
    ("^quality flag of .* column number density", "0,10"),  # Pandora's high quality
    ("WMO Code 0-33-020", "0,4,5"),  # good, not checked, corrected
    ("^flags describing the O3 profile processing", "0"),  # OMO3PR
    ("^retrieval flags$", "any"),  # IASI-NG's diagnostics, which its `validity` sums up
)
"""HARP's descriptions of the variables tell most products apart."""
_BY_PRODUCT = (
    ("^S5P_.*_L2__", _SCORE),
    ("^MLS-Aura_L2", MLS),
    ("OMTO3", _OMTO3),
    ("OMDOAO3|^GOM_NL__2P|^GOME_O3", "0"),
    ("^SCI_OL__2P", "clear:2"),
)
_OMI_TOTALS = "flags describing the O3 vertical column processing quality"
_GOOD_WORDS = re.compile(r"(good|ok|valid|best|nominal)(_data|_quality|_sample)?", re.IGNORECASE)


def is_flag(name: object) -> bool:
    return name == "validity" or str(name).endswith("_validity")


def is_ours(dataset: xr.Dataset) -> bool:
    """Whether we made it, or the user did in memory and thus by our conventions."""
    attrs = dataset.attrs
    marked = {"gomosjax_version", "gomosjax_format_version", "recipe"} & attrs.keys()
    return bool(marked) or not {"Conventions", "source_product"} & attrs.keys()


def _declared(flags: xr.Variable) -> str | None:
    """By CF's attributes, if they call some value good."""
    meanings = str(flags.attrs.get("flag_meanings", "")).split()
    codes = np.ravel(flags.attrs.get("flag_values", ()))
    if codes.size != len(meanings) or codes.dtype.kind not in "fiu" or "flag_masks" in flags.attrs:
        return None
    good = [code for code, word in zip(codes, meanings, strict=True) if _GOOD_WORDS.fullmatch(word)]
    return ",".join(f"{code:.0f}" for code in good) or None


def rule_of(dataset: xr.Dataset, name: str) -> str:
    flags = dataset.variables[name]
    if rule := flags.attrs.get(RULE) or _declared(flags):
        return str(rule)
    description = str(flags.attrs.get("description", ""))
    product = str(dataset.attrs.get("source_product", ""))
    for text, table in ((description, _BY_DESCRIPTION), (product, _BY_PRODUCT)):
        for pattern, rule in table:
            if re.search(pattern, text[:1000]):
                return "clear:255" if (name, pattern) == ("validity", _BY_PRODUCT[0][0]) else rule
    if description == _OMI_TOTALS:  # of OMI's two, only OMDOAO3 has an uncertainty
        return "0" if name.replace("_validity", "_uncertainty") in dataset else _OMTO3
    # A flag that a user makes for us is 0 or 1. Any other values may be anyone's.
    is_plain = is_ours(dataset) and np.isin(flags.values, (0, 1)).all()
    return "0" if is_plain or "recipe" in dataset.attrs else _UNKNOWN


def with_rules(dataset: xr.Dataset, for_unknown: str | None = None) -> xr.Dataset:
    """With the rule written on each flag that is not ours, or whose meaning the user has given."""
    changes = {}
    for name in map(str, filter(is_flag, dataset.variables)):
        flags, rule = dataset.variables[name], rule_of(dataset, name)
        is_said = "0 if good" in str(flags.attrs.get("description"))
        is_assumed = rule == "0" and not flags.attrs and is_ours(dataset)
        rule = for_unknown if for_unknown and (rule == _UNKNOWN or is_assumed) else rule
        if not is_said and (for_unknown or RULE in flags.attrs or not is_ours(dataset)):
            changes[name] = flags.copy(deep=False)
            changes[name].attrs = flags.attrs | {RULE: rule}
    return dataset.assign(changes) if changes else dataset


def parse_rule(rule: str) -> Callable[[np.ndarray], np.ndarray]:
    """The function that says which values of a flag are usable."""
    text, number = rule.replace(" ", "").lower(), r"-?\d{1,10}"
    if text == "any":
        return lambda values: np.ones(values.shape, bool)
    if found := re.fullmatch(r"clear:(\d{1,10})", text, re.ASCII):
        bits = int(found[1])
        return lambda values: np.nan_to_num(values, nan=-1).astype(np.int64) & bits == 0
    if found := re.fullmatch(rf"([<>]=?)({number}(?:\.\d+)?)", text, re.ASCII):
        compare, bound = _BOUNDS[found[1]], float(found[2])
        return lambda values: compare(values, bound)
    spans = [re.fullmatch(rf"({number})(?:-({number}))?", each) for each in text.split(",")]
    if not all(spans):
        raise InputError(f"the usable values of a flag must be {_SYNTAX}; not {rule[:40]!r}")
    ends = [(int(span[1]), int(span[2] or span[1])) for span in spans if span]
    return lambda values: np.any([(values >= a) & (values <= b) for a, b in ends], axis=0)


def is_known(dataset: xr.Dataset, name: str) -> bool:
    """A flag that is zero throughout tells no value from another, whatever it means."""
    return rule_of(dataset, name) != _UNKNOWN or not dataset.variables[name].values.any()


def check_known(dataset: xr.Dataset, name: str) -> None:
    flags = dataset.variables[name]
    if flags.dtype.kind not in "fiub":
        raise InputError(f"{name} must be numbers")
    if not is_known(dataset, name):
        seen = ", ".join(f"{value:g}" for value in np.unique(flags.values)[:6].astype(float))
        raise InputError(
            f"the meaning of its {name} is not known, and it holds {seen}; say which values are "
            f"usable with --validity, or validity= in Python: {_SYNTAX}"
        )


def flagged(dataset: xr.Dataset, name: str) -> xr.Variable:
    """Where the flag of that name rejects a value."""
    check_known(dataset, name)
    flags, rule = dataset.variables[name], rule_of(dataset, name)
    values = flags.values
    if rule == _SCORE and values.dtype.kind == "f" and not (values > 1).any():
        values = 100 * values  # as the score is before HARP scales it
    rejected = ~parse_rule("any" if rule == _UNKNOWN else rule)(values)
    return xr.Variable(flags.dims, rejected | (values == flags.attrs.get(GAP, np.nan)))


def usable_value(flags: xr.Variable) -> int:
    """One that the flag accepts, for rows that join it from a file without it."""
    candidates = np.array([0, 100, *range(1, 128)])
    if (rule := str(flags.attrs.get(RULE, _UNKNOWN))) == _UNKNOWN:
        return 0
    return int(candidates[parse_rule(rule)(candidates).argmax()])
