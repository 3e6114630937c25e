"""The L2-L2 combination: retrievals as the measurements of another (ATBD, 3.4.4)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import (
    OZONE_COLUMN,
    OZONE_TOTAL,
    Status,
    Variables,
    quantity,
    status_of,
    values_in,
)
from gomosjax._files.gridded import BOUNDS_DIMENSION
from gomosjax._files.layout import LEVELS, MATRIX, Layout, labelled, ozone_layers
from gomosjax.level3.recipe import Combination
from gomosjax.oe.covariances import exponential_matrix
from gomosjax.oe.posterior import Posterior
from gomosjax.oe.retrieved import Retrieved
from gomosjax.validation import weights
from gomosjax.validation.quantities import covariance_in, on_levels
from gomosjax.validation.regridding import as_height, is_layered

_SCALE_HEIGHT_KM = 7.0
_NEGATIVE = 1e-6  # an eigenvalue below minus this share of the largest is no rounding error
_LAYOUT: Layout = {
    "O3_subcolumn": (["subcolumn"], "DU", "between the recipe's pressures"),
    "O3_subcolumn_uncertainty": (["subcolumn"], "DU", "1 sigma"),
    "O3_subcolumn_avk": (["subcolumn", *LEVELS], "1", "for a DU in each layer"),
    "chi_square": ([], "1", "for each piece of information; large if they clash"),
}


class Constraint(NamedTuple):
    """One retrieval, y = prior_value + kernel (profile - prior) + noise."""

    value: Float[np.ndarray, " *row amount"]
    prior_value: Float[np.ndarray, " *row amount"]
    kernel: Float[np.ndarray, "*row amount layer"]
    noise: Float[np.ndarray, "*row amount amount"]
    prior: Float[np.ndarray, " *row layer"]
    bounds: Float[np.ndarray, "*row layer 2"]
    """As heights."""

    @classmethod
    def of(cls, rows: xr.Dataset) -> "Constraint":
        name = OZONE_COLUMN
        if not is_layered(rows) or not {name, f"{name}_avk", f"{name}_apriori"} <= rows.keys():
            raise InputError(f"it needs {name} with its _avk and _apriori, and pressure_bounds")
        value, kernel = values_in(rows, name, "DU"), rows[f"{name}_avk"].values.astype(float)
        prior = on_levels(rows, f"{name}_apriori", "DU")
        bounds = as_height("pressure", on_levels(rows, "pressure_bounds", "hPa"))
        if value.ndim == 1:
            noise = values_in(rows, f"{name}_uncertainty_random", "DU")[:, None, None] ** 2
            total = np.nansum(prior, axis=1, keepdims=True)
            return cls(value[:, None], total, kernel[:, None], noise, prior, bounds)
        return cls(value, prior, kernel, _noise(rows, kernel), prior, bounds)

    def row(self, number: int) -> "Constraint":
        """Without padding."""
        own = Constraint._make(values[number] for values in self)
        layers = np.flatnonzero(np.isfinite(own.bounds).all(axis=1))
        amounts = layers if own.value.size == own.prior.size else np.zeros(1, int)
        return Constraint(
            own.value[amounts],
            own.prior_value[amounts],
            own.kernel[np.ix_(amounts, layers)],
            own.noise[np.ix_(amounts, amounts)],
            own.prior[layers],
            own.bounds[layers],
        )

    @property
    def is_whole(self) -> bool:
        return self.prior.size > 0 and all(np.isfinite(values).all() for values in self)


def _noise(rows: xr.Dataset, kernel: np.ndarray) -> np.ndarray:
    """If possible all but the smoothing error, which includes what albedo and the like leave."""
    total, prior, random = (
        covariance_in(rows, name, "DU") if name in rows else None
        for name in (
            OZONE_COLUMN + end
            for end in ("_covariance", "_apriori_covariance", "_covariance_random")
        )
    )
    if total is None or prior is None:
        if random is None:
            raise InputError("it needs _covariance_random, or _covariance and _apriori_covariance")
        return random
    lost = np.nan_to_num(kernel) - np.eye(kernel.shape[1])
    rest = total - lost @ np.nan_to_num(prior) @ lost.swapaxes(1, 2)
    sizes = np.linalg.eigvalsh(np.nan_to_num(rest))
    sound = sizes[:, 0] >= -_NEGATIVE * sizes[:, -1]
    return np.where(sound[:, None, None], rest, np.nan if random is None else random)


def _whitened(
    one: Constraint, offset: np.ndarray, bounds: np.ndarray, rounding: float
) -> tuple[np.ndarray, np.ndarray]:
    """The kernel on the new layers and the misfit of the offset, both over the noise.

    A retrieval has fewer pieces of information than layers, so its noise has no full inverse.
    """
    share = weights.sharing(bounds[None], np.ones((1, len(bounds)), bool), one.bounds[None])[0]
    outside = (1 - share @ np.ptp(bounds, axis=1) / np.ptp(one.bounds, axis=1)).clip(0)
    misfit = one.value - one.prior_value - one.kernel @ (share @ offset - (1 - outside) * one.prior)
    scale = np.abs(one.prior_value).clip(1e-30)
    sizes, vectors = np.linalg.eigh(one.noise / np.outer(scale, scale))
    kept = sizes > max(rounding * max(sizes[-1], 1.0), -10 * sizes[0])
    whiten = vectors[:, kept].T / np.sqrt(sizes[kept])[:, None] / scale
    return whiten @ one.kernel @ share, whiten @ misfit


def _basis(first: Constraint, covariance: np.ndarray | None, settings: Combination) -> np.ndarray:
    """Principal components of the prior's relative errors, scaled to unit variance."""
    if settings.relative_sigma is not None:
        km = _SCALE_HEIGHT_KM * first.bounds.mean(axis=1)
        relative = exponential_matrix(settings.relative_sigma, km, settings.correlation_km)
    elif covariance is None:
        raise InputError("it has no _apriori_covariance; set the recipe's relative_sigma")
    else:
        relative = covariance / np.outer(first.prior, first.prior)
    sizes, vectors = np.linalg.eigh(relative)
    return (first.prior[:, None] * vectors * np.sqrt(sizes.clip(0)))[:, -settings.components :]


def _combine(
    inputs: Sequence[Constraint], basis: np.ndarray, settings: Combination, rounding: float
) -> Variables:
    offset, bounds = inputs[0].prior, inputs[0].bounds
    parts = [_whitened(one, offset, bounds, rounding) for one in inputs]
    kernel, misfit = (np.concatenate(each) for each in zip(*parts, strict=True))
    jacobian = kernel @ basis
    precision = np.eye(basis.shape[1])
    covariance = np.linalg.inv(jacobian.T @ jacobian + precision)
    state = covariance @ jacobian.T @ misfit
    posterior = Posterior.of(covariance, precision, kernel, basis)
    hpa = np.array(settings.subcolumn_hpa)
    coarse = as_height("pressure", np.c_[hpa[:-1], hpa[1:]])
    summing = weights.sharing(bounds[None], np.ones((1, len(bounds)), bool), coarse[None])[0]
    ozone = Retrieved(
        value=offset + basis @ state,
        covariance=posterior.covariance,
        noise_covariance=posterior.noise_covariance,
        averaging_kernel=posterior.averaging_kernel,
        apriori=offset,
        apriori_covariance=basis @ basis.T,
    )
    cost = np.sum((misfit - jacobian @ state) ** 2) + state @ state
    others = {
        "O3_subcolumn": summing @ ozone.value,
        "O3_subcolumn_uncertainty": np.sqrt(np.diag(summing @ ozone.covariance @ summing.T)),
        "O3_subcolumn_avk": summing @ ozone.averaging_kernel,
        "chi_square": cost / max(misfit.size, 1),
    }
    return ozone_layers(ozone) | labelled(_LAYOUT, others, {})


def combine(inputs: Sequence[xr.Dataset], settings: Combination) -> xr.Dataset:
    """Of rows that match one to one, on the layers and about the prior of the first.

    A row is NaN if any input failed or is flagged there.
    """
    first, name = inputs[0], OZONE_COLUMN
    stacks, prior_name = [Constraint.of(rows) for rows in inputs], f"{name}_apriori_covariance"
    priors = covariance_in(first, prior_name, "DU") if prior_name in first else None
    rounding = 100 * max(np.finfo(rows[f"{name}_avk"].dtype).eps for rows in inputs)
    count, sizes = first.sizes["time"], dict.fromkeys(MATRIX, first.sizes["vertical"])
    sizes["subcolumn"] = len(settings.subcolumn_hpa) - 1
    blank = ozone_layers(Retrieved.missing(sizes["vertical"])) | labelled(_LAYOUT, {}, sizes)
    results = {key: np.full((count, *each.shape), np.nan) for key, each in blank.items()}
    status = np.full(count, Status.BAD_GEOLOCATION_OR_FLAG)
    for number in range(count):
        own = [stack.row(number) for stack in stacks]
        if all(one.is_whole for one in own) and (own[0].prior > 0).all():
            real = np.flatnonzero(np.isfinite(stacks[0].bounds[number]).all(axis=1))
            basis = _basis(
                own[0], None if priors is None else priors[number][np.ix_(real, real)], settings
            )
            for key, each in _combine(own, basis, settings, rounding).items():
                where = [real if dim in MATRIX else np.arange(sizes[str(dim)]) for dim in each.dims]
                results[key][number, ...][np.ix_(*where)] = each.data
            finite = np.isfinite(results[OZONE_TOTAL][number])
            status[number] = Status.OK if finite else Status.FAILED
    variables = {
        key: xr.Variable(("time", *each.dims), results[key], each.attrs)
        for key, each in blank.items()
    }
    variables["status"] = status_of(["time"], status)
    hpa = np.array(settings.subcolumn_hpa)
    variables["subcolumn_bounds"] = quantity(
        ["subcolumn", BOUNDS_DIMENSION], np.c_[hpa[:-1], hpa[1:]], "hPa", "of each subcolumn"
    )
    shared = (
        "datetime latitude longitude latitude_bounds longitude_bounds solar_zenith_angle "
        "pressure_bounds altitude_bounds temperature source_product index"
    )
    return xr.Dataset({n: first.variables[n] for n in shared.split() if n in first} | variables)
