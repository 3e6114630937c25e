"""The cross sections that a retrieval uses: the user's where given, and else the embedded ones."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Literal

from gomosjax._base.errors import InputError
from gomosjax._base.recipe import Recipe
from gomosjax._files.cross_section_files import named_or_read
from gomosjax._files.laboratory import ALL, TABLES
from gomosjax.lines.bands import Band
from gomosjax.physics.spectroscopy.cross_sections import (
    EMBEDDED_GASES,
    CrossSection,
    checked_cover,
    complete,
    embedded_cross_section,
    join_temperatures,
)

_Given = CrossSection | str | os.PathLike[str]
CrossSections = Mapping[str, _Given | Sequence[_Given]] | Literal["laboratory"]
Spectroscopy = CrossSection | Band


def _read(fitted: Sequence[str], cross_sections: CrossSections) -> dict[str, CrossSection]:
    spelling, tables = {gas.lower(): gas for gas in fitted}, defaultdict(list)
    if isinstance(cross_sections, str):
        if cross_sections != ALL:
            raise InputError(f"cross_sections must be a mapping by gas, or {ALL!r}")
        cross_sections = {table.gas: name for name, table in TABLES.items() if table.gas in fitted}
    for gas, given in cross_sections.items():
        for entry in [given] if isinstance(given, CrossSection | str | os.PathLike) else given:
            table = entry if isinstance(entry, CrossSection) else named_or_read(gas, entry)
            tables[spelling.get(gas.lower(), gas)].append(table)
    return {gas: join_temperatures(parts) for gas, parts in tables.items()}


def choose_cross_sections(
    gases: Sequence[str],
    interferers: Sequence[str],
    range_nm: tuple[float, float],
    cross_sections: CrossSections | None,
    fitted_nm: tuple[float, float] | None = None,
) -> dict[str, CrossSection]:
    """The table of each gas, then of each interferer that is given one.

    `fitted_nm` is the part of the range that they must cover, if that is not all of it.
    """
    fitted = (*gases, *interferers)
    given = _read(fitted, cross_sections or {})
    for gas, table in given.items():
        if gas not in fitted:
            raise InputError(
                f"{table.source}: the recipe fits {', '.join(fitted)}, not {gas}; "
                "add it to the recipe's gases or interferers"
            )
        if gas in gases and table.unit != "cm2":
            raise InputError(f"{table.source}: a profile of {gas} needs cm2, not {table.unit}")
        inside = (table.wavelength_nm > range_nm[0]) & (table.wavelength_nm < range_nm[1])
        if not table.values[:, inside].any():
            raise InputError(
                f"{table.source}: it covers {table.wavelength_nm[0]:.5g}-"
                f"{table.wavelength_nm[-1]:.5g} nm and has no absorption at the fitted "
                f"{range_nm[0]:g}-{range_nm[1]:g} nm"
            )
    chosen = {}
    for gas in fitted:
        if gas in given and gas in EMBEDDED_GASES:
            chosen[gas] = complete(given[gas], embedded_cross_section(gas), range_nm)
        elif gas in given:
            chosen[gas] = given[gas]
        elif gas in gases:
            chosen[gas] = embedded_cross_section(gas)
    # The embedded tables of the other gases hold their whole bands.
    checked = [gas for gas in chosen if gas == "O3" or gas not in EMBEDDED_GASES]
    return chosen | {gas: checked_cover(gas, chosen[gas], fitted_nm or range_nm) for gas in checked}


def provenance(recipe: Recipe, chosen: Mapping[str, Spectroscopy]) -> dict[str, str]:
    """The attributes that say what an output was made with."""
    sources = "\n".join(f"{gas}: {table.source}" for gas, table in chosen.items())
    return {
        "gomosjax_version": version("gomosjax"),
        "recipe": recipe.name,
        "recipe_toml": recipe.to_toml(),
        **({"cross_sections": sources} if sources else {}),
    }


COLUMN_UNITS = {"cm2": "molec/cm2", "cm5": "molec2/cm5", "1": "1"}
