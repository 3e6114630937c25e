"""What the free text above a table of cross sections states of its columns.

Only a statement about the columns sets anything. A citation, or a remark on resolution, errors or
history, sets nothing; but if it disagrees with a statement, the matter is left open.
"""

import re
from itertools import takewhile

_CITATION = re.compile(
    r"et al\b|\bdoi\b|\b(19|20)\d\d\b(?![.,]\d| ?(nm|cm|k\b|å|ang))|^\W*(source|ref\w*|cit\w+)\b"
)
_REMARK = re.compile(
    r"resol|fwhm|\bsteps?\b|spacing|sampl|interval|uncertain|accura|precis|error|noise|limit"
    r"|\bpeak|maxim|origin|previous|former|earlier|\bsee\b|\bcf\b|compar|unlike|\bnot\b|\balso\b"
    r"|available|\brecorded|\bto get|\bdivide|\bmultiply|detector|lamp|\bbath|\bbuffer"
    r"|normali[sz]|scaled to|relative to|convert|\bshould\b"
)
_WAVELENGTH_WORDS = {
    "nm": r"nm|nanomet\w+",
    "um": r"[uµμ]m|microns?|micromet\w+",
    "angstrom": r"[aå]ngstr\w+|å|(?<=[(\[])a(?=[)\]])",
    "cm-1": r"cm\^?-1|1/cm",
}
_ANY_WAVELENGTH = rf"wavel\w*|waven\w*|lamb?da|{'|'.join(_WAVELENGTH_WORDS.values())}"
_POWER_OF_TEN = r"(?:\b1[.,]?0*e|\b10\^|\b10\*\*|\b10(?=-))(-\d+)"
_AREA = rf"(?:{_POWER_OF_TEN}\s*)?(?<![a-z])(c?m)(?:\^|\*\*)?([25])(?!\d)"
_MEDIUM = r"(?<![a-z])(air|vac)(?:uum)?(?![a-z]|.broad)"
_KELVIN = r"(?<![\d.])(\d{2,4}(?:[.,]\d\d?)?)\s*k(?![a-z])"
_CELSIUS = r"temp.*\d ?(°|deg\w* ?)?c(elsius)?\b"
_COLUMN = re.compile(r"\bcol(?:umn|\.)?\s*#?(\d+)|\b(\d+)(?:st|nd|rd|th) col")


def _media(line: str, strictly: bool) -> set[str]:
    """A gas may be measured in air too, so the word must stand right by the wavelength."""
    wavelength = rf"(?<![^\W\d_])(?<!\d )(?<!\d)(?:{_ANY_WAVELENGTH})(?![^\W_])"
    filler = r"(?:[\W_]|\b(?:in|is|are|given|for|standard|dry|scale)\b)*"
    patterns = [rf"(?:{wavelength}|medium){filler}{_MEDIUM}", rf"{_MEDIUM}[\s_(\[-]*{wavelength}"]
    if not strictly:
        patterns = [_MEDIUM] if re.search("wavel|lamb?da", line) else []
    words = [word for pattern in patterns for word in re.findall(pattern, line)]
    return {"air" if word == "air" else "vacuum" for word in words}


def _wavelength_units(line: str) -> set[str]:
    """A unit after a number belongs to that number."""
    return {
        unit
        for unit, word in _WAVELENGTH_WORDS.items()
        if re.search(rf"(?<![^\W\d_])(?<!\d)(?<!\d )({word})(?![^\W_])", line)
    }


def _areas(line: str) -> set[str]:
    return {
        f"1e{power}{length}{exponent}" if power else length + exponent
        for power, length, exponent in re.findall(_AREA, line)
    }


def _kelvins(text: str) -> tuple[float, ...]:
    return tuple(float(number.replace(",", ".")) for number in re.findall(_KELVIN, text))


def _lists_columns(line: str, count: int) -> bool:
    """Whether the temperatures of a line come in the order of the columns, and not of a title."""
    others = re.findall(r"[a-z]{3,}", re.sub(r"temp\w*|sigma|cross|sections?|xs\w*", "", line))
    is_labels = not others or re.search(r"\bcol|temperatures?\s*[:=]", line)
    names_first_column = re.search(r"wavel|waven|lamb?da", line) or _wavelength_units(line)
    is_about_values = re.search(r"cross.section|sigma|absorption|temp|\bt ?=|cm\^?2", line)
    return bool(is_labels or names_first_column or (count == 1 and is_about_values))


def _temperatures(statements: list[str], lines: list[str], count: int) -> set[tuple[float, ...]]:
    by_column: dict[int, set[float]] = {}
    found = set()
    for line in statements:
        kelvins, numbered = _kelvins(line), _COLUMN.findall(line)
        if len(kelvins) == len(numbered) == 1:
            by_column.setdefault(int("".join(numbered[0])), set()).update(kelvins)
        elif len(kelvins) == count and "range" not in line and _lists_columns(line, count):
            found.add(kelvins)
    if by_column:
        numbers = sorted(by_column)
        if numbers[-1] - numbers[0] + 1 != count or sum(map(len, by_column.values())) != count:
            return set()
        found.add(tuple(by_column[number].pop() for number in numbers))
    mentioned = {kelvins for line in lines if len(kelvins := _kelvins(line)) == count}
    # The labels of the columns may hold the same numbers without their unit, as in xs294.
    labels = tuple(map(float, re.findall(r"(?<![\d.])[1-3]\d\d(?![\d.])", "".join(lines[-1:]))))
    mentioned |= {labels for kelvins in found if sorted(kelvins) == sorted(labels)}
    if any(re.search(_CELSIUS, line) for line in statements):
        return set()
    return found and found | mentioned


def _without_remarks(line: str) -> str:
    """A remark takes the rest of its line with it, and a citation all of it."""
    clauses = re.split(r"(?<=[,;])(?=\s)", "" if _CITATION.search(line) else line)
    return "".join(takewhile(lambda clause: not _REMARK.search(clause), clauses))


def stated_facts(heading: list[str], columns: int) -> dict[str, str]:
    """The medium, the units and the temperatures, each where it is stated beyond doubt."""
    lines = [line.lower().replace("²", "2") for line in heading]
    statements = list(map(_without_remarks, lines))
    media = set().union(*(_media(line, strictly=True) for line in statements))
    found = {
        "medium": media and media.union(*(_media(line, strictly=False) for line in lines)),
        "wavelength": set().union(*map(_wavelength_units, statements)),
        "unit": set().union(*map(_areas, statements)),
        "temperature": {
            "/".join(f"{kelvin:g}" for kelvin in kelvins)
            for kelvins in _temperatures(statements, lines, columns)
        },
    }
    return {key: values.pop() for key, values in found.items() if len(values) == 1}
