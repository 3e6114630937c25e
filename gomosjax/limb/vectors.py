"""Which wavelengths a recipe uses, and which combinations of radiances it fits."""

from collections.abc import Iterator

import numpy as np

from gomosjax._base.errors import InputError
from gomosjax.limb.inputs import Measured
from gomosjax.limb.recipe import LimbRecipe, Segment

MOST_WAVELENGTHS = 300
_MOST_LISTED = 12
_NEAR_KM, _SHIFT_MARGIN_NM, _PADDING = 1.0, 15.0, 32


def nearest(nm: np.ndarray, wanted_nm: float) -> int | None:
    """Within 1 %."""
    apart = np.nan_to_num(np.abs(nm - wanted_nm), nan=np.inf)
    return int(apart.argmin()) if apart.min(initial=np.inf) < 0.01 * wanted_nm else None


def described(nm: np.ndarray) -> str:
    """The wavelengths that hold radiances, for a message."""
    known = np.unique(nm[np.isfinite(nm)])
    if not known.size:
        return "none of its wavelengths has a positive radiance"
    if known.size <= _MOST_LISTED:
        return f"it has {', '.join(f'{each:.4g}' for each in known)} nm"
    gaps = np.flatnonzero(np.diff(known) > 0.05 * known[1:])
    runs = np.split(known, gaps + 1)
    spans = (f"{run[0]:.4g}" + (f"-{run[-1]:.4g}" if run.size > 1 else "") for run in runs)
    return f"it has {known.size} wavelengths, at {', '.join(spans)} nm"


def needed(nm: np.ndarray, wanted_nm: float) -> int:
    if (index := nearest(nm, wanted_nm)) is None:
        raise InputError(
            f"it has no wavelength near {wanted_nm:g} nm, which the recipe needs; {described(nm)}"
        )
    return index


def _within(values: np.ndarray, bounds: tuple[float, float], margin: float = 0.0) -> np.ndarray:
    return (values >= bounds[0] - margin) & (values <= bounds[1] + margin)


def chosen_wavelengths(recipe: LimbRecipe, nm: np.ndarray) -> np.ndarray:
    """Their places, by increasing wavelength."""
    chosen = np.zeros(nm.size, bool)
    for vector in recipe.vectors or ():
        chosen[[needed(nm, each) for each in (vector.absorbing_nm, *vector.reference_nm)]] = True
    for segment in recipe.segments or ():
        if _within(nm, segment.range_nm).sum() < (
            1 if segment.degree is None else segment.degree + 2
        ):
            span = "{:g}-{:g}".format(*segment.range_nm)
            raise InputError(
                f"it has too few wavelengths at {span} nm, which the recipe needs; {described(nm)}"
            )
        chosen |= _within(nm, segment.range_nm, _SHIFT_MARGIN_NM * bool(segment.shifted))
    if recipe.air and (of_air := nearest(nm, recipe.air.wavelength_nm)) is not None:
        chosen[of_air] = True
    index = np.flatnonzero(chosen)[np.unique(nm[chosen], return_index=True)[1]]
    if index.size > MOST_WAVELENGTHS:
        raise InputError(
            f"the recipe takes {index.size} of its wavelengths; the limit is {MOST_WAVELENGTHS}"
        )
    return index


def _normalising(km: np.ndarray, wanted_km: float, usable: np.ndarray | np.bool) -> int | None:
    apart = np.where(usable, np.abs(km - wanted_km), np.inf)
    return int(apart.argmin()) if apart.min() <= _NEAR_KM else None


def _vectors(
    recipe: LimbRecipe, km: np.ndarray, nm: np.ndarray, good: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    for vector in recipe.vectors or ():
        weights = np.zeros(nm.size)
        np.add.at(
            weights,
            [needed(nm, each) for each in vector.reference_nm],
            1 / len(vector.reference_nm),
        )
        weights[needed(nm, vector.absorbing_nm)] -= 1
        usable, unit = good[:, weights != 0].all(axis=1), np.eye(km.size)
        if (top := _normalising(km, vector.normalisation_km, usable)) is not None:
            for ray in np.flatnonzero(usable & _within(km, vector.range_km)):
                yield int(ray), np.outer(unit[ray] - unit[top], weights)


def _segment(
    recipe: LimbRecipe, segment: Segment, km: np.ndarray, nm: np.ndarray, good: np.ndarray
) -> np.ndarray:
    """Where its samples are, with those that they are normalised by."""
    colours, rays = _within(nm, segment.range_nm), _within(km, segment.range_km)
    for band in recipe.ozone.excluded_nm:
        colours &= ~_within(nm, band)
    if segment.normalisation_km is not None:
        if (
            top := _normalising(km, segment.normalisation_km, good[:, colours].any(axis=1))
        ) is None:
            return np.zeros_like(good)
        colours, rays[top] = colours & good[top], True
    return good & np.outer(rays, colours)


def _air_samples(recipe: LimbRecipe, km: np.ndarray, nm: np.ndarray) -> np.ndarray:
    """Those that measure the air; none if their wavelength is missing."""
    samples = np.zeros((km.size, nm.size), bool)
    if recipe.air and (colour := nearest(nm, recipe.air.wavelength_nm)) is not None:
        samples[:, colour] = _within(km, recipe.air.range_km)
    return samples


def measurement(
    recipe: LimbRecipe,
    km: np.ndarray,
    nm: np.ndarray,
    log_radiance: np.ndarray,
    sigma: np.ndarray,
    fits_air: bool = False,
) -> tuple[Measured, np.ndarray, int, np.ndarray]:
    """With the shifts of an `Image`, the number of independent values, and the fitted rays.

    NaN is not used.
    """
    good, patterns = np.isfinite(log_radiance + sigma), []
    used, moved, absolute = np.zeros((3, *good.shape), bool)
    fitted = np.zeros(km.size, bool)
    of_air = _air_samples(recipe, km, nm) & fits_air
    room, of_air = _room(recipe, km, nm) + (of_air.sum() if recipe.vectors else 0), of_air & good
    for segment in recipe.segments or ():
        own = _segment(recipe, segment, km, nm, good)
        used, moved = used | own, moved | (own & bool(segment.shifted))
        if segment.normalisation_km is None:
            absolute = absolute | own
        else:
            fitted |= own.any(axis=1) & _within(km, segment.range_km)
        if segment.degree is not None:
            x = (nm - np.mean(segment.range_nm)) / np.ptp(segment.range_nm)
            rays = np.eye(km.size)[own.any(axis=1) & _within(km, segment.range_km)]
            patterns += [
                own * np.outer(ray, x**n) for ray in rays for n in range(segment.degree + 1)
            ]
    if recipe.vectors:
        pairs = list(_vectors(recipe, km, nm, good))
        directions = [vector for _, vector in pairs]
        fitted[[ray for ray, _ in pairs]] = True
        # The air is measured by the differences between rays, so the level does not matter.
        samples = np.eye(km.size)[of_air.any(axis=1), :, None] * of_air.any(axis=0)
        directions += list(np.diff(samples, axis=0))
        used = np.any([used, *directions], axis=0)
    else:
        used = used | of_air
        normalised = [_within(nm, s.range_nm) for s in recipe.segments or () if s.normalisation_km]
        unknown_level = np.any([of_air.any(axis=0), *normalised], axis=0)
        colours = np.eye(nm.size)[unknown_level & used.any(axis=0)]
        directions = [*patterns, *(used * colour for colour in colours)]
    matrix = np.reshape(directions, (len(directions), used.size)).T
    sizes, vectors = np.linalg.eigh(matrix.T @ matrix)
    kept = sizes > 1e-10 * sizes.max(initial=0)
    basis = matrix @ (vectors[:, kept] / np.sqrt(sizes[kept]))
    basis = np.pad(basis, ((0, 0), (0, _padded(max(room, kept.sum())) - kept.sum())))
    count = fitted.any() * (kept.sum() if recipe.vectors else used.sum() - kept.sum())
    return (
        Measured(
            np.nan_to_num(log_radiance),
            np.nan_to_num(sigma, nan=1.0),
            used,
            absolute,
            basis.reshape(*used.shape, -1),
        ),
        _shifts(recipe, km, nm, moved),
        int(count),
        fitted,
    )


def _room(recipe: LimbRecipe, km: np.ndarray, nm: np.ndarray) -> int:
    """For the directions of a flawless image, so that most images share a compiled program."""
    count = sum(_within(km, vector.range_km, 1).sum() for vector in recipe.vectors or ())
    for segment in recipe.segments or ():
        terms = 0 if segment.degree is None else segment.degree + 1
        count += terms * _within(km, segment.range_km, 1).sum()
    return int(count + nm.size * bool(recipe.segments))


def _padded(count: int) -> int:
    return int(-(-max(count, 1) // _PADDING) * _PADDING)


def _shifts(recipe: LimbRecipe, km: np.ndarray, nm: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """For each ray, the shifts of the first and of the last wavelength."""
    bands = [segment.range_nm for segment in recipe.segments or () if segment.shifted]
    if not bands:
        return np.zeros((*moved.shape, 0))
    share = np.clip((nm - np.min(bands)) / np.ptp(bands), 0, 1)
    rays = np.eye(km.size)[moved.any(axis=1)]
    shifts = np.reshape(
        [moved * np.outer(ray, s) for ray in rays for s in (1 - share, share)], (-1, *moved.shape)
    )
    return np.pad(
        np.moveaxis(shifts, 0, -1),
        ((0, 0), (0, 0), (0, -len(shifts) % _PADDING if len(shifts) else _PADDING)),
    )
