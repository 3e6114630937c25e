"""GOP-ECV: profiles scaled to a total column, as ozone is seen to vary (ATBD, 3.2.2)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import xarray as xr
from jaxtyping import Array, Float
from scipy.cluster.vq import kmeans, vq
from scipy.spatial import cKDTree

from gomosjax._base.errors import InputError
from gomosjax._files import gridded
from gomosjax._files.conventions import OZONE_COLUMN, OZONE_TOTAL, label, quantity
from gomosjax.level3.recipe import Scaling, calendar_month, during
from gomosjax.level3.series import Block, Series, by_calendar_month, mean, ratio
from gomosjax.validation.regridding import is_whole_column

Profiles = Float[np.ndarray, "profile layer"]
_BATCH, _LEARNING_RATE, _WEIGHT_DECAY = 128, 1e-2, 1e-2
_LEAST_PROFILES_A_CLASS = 20
_RESTARTS = 3
_LARGEST_CHANGE = 0.3  # of a column; the derivative cannot be trusted further


class Shape(eqx.Module):
    """The profile of one class as a function of its total. The layers always sum to that total."""

    network: eqx.nn.MLP
    centre_du: Float[Array, ""]
    spread_du: Float[Array, ""]
    log_shares: Float[Array, " layer"]

    def __call__(self, total_du: Float[Array, ""]) -> Float[Array, " layer"]:
        centre, spread, base = jax.lax.stop_gradient(
            (self.centre_du, self.spread_du, self.log_shares)
        )
        change = spread / centre * self.network(((total_du - centre) / spread)[None])
        return total_du * jax.nn.softmax(base + change)

    def derivative(self, total_du: Float[Array, ""]) -> Float[Array, " layer"]:
        return jax.jacfwd(self)(total_du)


@eqx.filter_jit
def _train(
    shapes: Shape, pairs: Array, first: Array, count: Array, steps: int, key: Array
) -> Shape:
    """All classes at once. Each profile is paired with its usual one, and a class's lie together.

    The networks learn the step between the two. Profiles themselves would teach how places and
    seasons differ, which predicts a change at one place worse than even scaling does.
    """
    optimiser = optax.adamw(
        optax.cosine_decay_schedule(_LEARNING_RATE, steps), weight_decay=_WEIGHT_DECAY
    )

    def train_one(shape: Shape, first: Array, count: Array, key: Array) -> Shape:
        weights, fixed = eqx.partition(shape.network, eqx.is_array)

        def with_weights(weights: eqx.nn.MLP) -> Shape:
            return eqx.tree_at(lambda s: s.network, shape, eqx.combine(weights, fixed))

        def loss(weights: eqx.nn.MLP, batch: Array) -> Array:
            missed = jax.vmap(jax.vmap(with_weights(weights)))(batch.sum(axis=2)) - batch
            misfit = missed[:, 0] - missed[:, 1]
            # Between absolute and relative, so that thin layers are learnt too.
            return (misfit**2 / jnp.exp(shape.log_shares)[None, :]).mean() / shape.spread_du**2

        def step(state: tuple, key: Array) -> tuple[tuple, None]:
            batch = pairs[first + jax.random.randint(key, (_BATCH,), 0, count)]
            change, moments = optimiser.update(jax.grad(loss)(state[0], batch), state[1], state[0])
            return (eqx.apply_updates(state[0], change), moments), None

        start = weights, optimiser.init(weights)
        return with_weights(jax.lax.scan(step, start, jax.random.split(key, steps))[0][0])

    return eqx.filter_vmap(train_one)(shapes, first, count, jax.random.split(key, first.size))


@eqx.filter_jit
def _derivatives(shapes: Shape, classes: Array, total_du: Array) -> Array:
    def one(pair: tuple[Array, Array]) -> Array:
        arrays, fixed = eqx.partition(shapes, eqx.is_array)
        return eqx.combine(jax.tree.map(lambda x: x[pair[0]], arrays), fixed).derivative(pair[1])

    return jax.lax.map(one, (classes, total_du), batch_size=1024)


def _features(profiles: Profiles) -> Profiles:
    return profiles / profiles.sum(axis=1, keepdims=True)


class Scaler(NamedTuple):
    """Make it with `trained`, in 64-bit mode."""

    shapes: Shape
    known: cKDTree
    classes: np.ndarray
    neighbours: int

    @classmethod
    def trained(cls, profiles: Profiles, usual: Profiles, settings: Scaling) -> "Scaler":
        """`usual` holds the mean profile of the same place and calendar month."""
        if len(profiles) < (least := _LEAST_PROFILES_A_CLASS * settings.classes):
            raise InputError(f"{len(profiles)} whole profiles are too few to train on, of {least}")
        random = np.random.default_rng(settings.seed)
        sample = random.permutation(len(profiles))[: settings.sample]
        profiles, usual = profiles[sample], usual[sample]
        # A profile's own departure must not decide its class, or the classes would bias the step.
        features = _features(usual)
        centres = kmeans(features, settings.classes, _RESTARTS, 1e-7, True, seed=random)[0]
        classes = np.unique(vq(features, centres)[0], return_inverse=True)[1]
        groups = [profiles[classes == number] for number in range(classes.max() + 1)]

        def untrained(key: Array, *statistics: Array) -> Shape:
            network = eqx.nn.MLP(1, profiles.shape[1], settings.width, 2, jnp.tanh, key=key)
            return Shape(network, *statistics)

        keys = jax.random.split(jax.random.key(settings.seed), len(groups) + 1)
        shapes = eqx.filter_vmap(untrained)(
            keys[1:],
            jnp.array([group.sum(axis=1).mean() for group in groups]),
            jnp.array([max(group.sum(axis=1).std(), 1.0) for group in groups]),
            jnp.log(np.array([_features(group).mean(axis=0) for group in groups]).clip(1e-9)),
        )
        count = jnp.array([len(group) for group in groups])
        ordered = jnp.stack([profiles, usual], axis=1)[np.argsort(classes, kind="stable")]
        shapes = _train(shapes, ordered, count.cumsum() - count, count, settings.steps, keys[0])
        return cls(shapes, cKDTree(features), classes, settings.neighbours)

    def classify(self, profiles: Profiles) -> np.ndarray:
        """By the vote of the nearest training profiles."""
        count = min(self.neighbours, self.classes.size)
        votes = self.classes[self.known.query(_features(profiles), np.arange(1, count + 1))[1]]
        return np.argmax([(votes == n).sum(axis=1) for n in range(self.classes.max() + 1)], axis=0)

    def derivatives(self, profiles: Profiles, classes: np.ndarray) -> Profiles:
        totals = jnp.asarray(profiles.sum(axis=1))
        return np.asarray(_derivatives(self.shapes, jnp.asarray(classes), totals))


def _totals_on(record: xr.Dataset, totals: Series) -> Block:
    """Averaged over the record's cells, if they are finer."""
    own = totals.first
    if totals.key != OZONE_COLUMN or {"pressure", "altitude"} & set(own.dims):
        raise InputError("it must be a record of total ozone")
    if totals.period != gridded.MONTHLY or ("longitude" in record.dims) > ("longitude" in own.dims):
        raise InputError("it must be monthly, and have longitudes if the profiles do")
    block = totals.at(record.time.values)
    fields = [block.value, block.error]
    if "longitude" in own.dims and "longitude" not in record.dims:
        fields = [mean(field, 2) for field in fields]
    for number, axis in enumerate(gridded.dimensions(record)[2:], start=1):
        fine, coarse = own[axis].values, record[axis].values
        apart = np.abs((fine[None, :] - coarse[:, None] + 180) % 360 - 180)
        members = apart.argmin(axis=0) == np.arange(coarse.size)[:, None]
        members &= apart <= np.diff(coarse).max(initial=0) / 2 + 360 * (coarse.size == 1)
        if (
            fine.size > 1
            and coarse.size > 1
            and np.diff(fine).min() > 1.001 * np.diff(coarse).min()
        ):
            raise InputError(f"its {axis}s are coarser than those of the profiles")
        area = np.cos(np.radians(fine)) if axis == "latitude" else np.ones(fine.size)
        fields = [
            np.stack(
                [mean(np.moveaxis(f, number, -1)[..., m], -1, weight=area[m]) for m in members],
                number,
            )
            for f in fields
        ]
    if np.isnan(fields[0]).all():
        raise InputError("it has no value in the months and cells of the profiles")
    return Block(fields[0], fields[1], block.counts)


def scale_to_totals(record: xr.Dataset, totals: Series, settings: Scaling) -> xr.Dataset:
    """Equation 3-4. Where there is no total, there is no profile."""
    dims = gridded.dimensions(record)
    if record.attrs[gridded.KEY] != OZONE_COLUMN or not {"pressure", "altitude"} & set(dims):
        raise InputError("this recipe merges profiles of layer columns")
    if "pressure_bounds" in record and not is_whole_column(record.pressure_bounds.values):
        raise InputError("the layers must reach from the ground to 1 hPa, to be scaled to a total")
    try:
        target = _totals_on(record, totals)
    except InputError as error:
        raise InputError(f"{totals.name}: {error}") from None
    merged, error_du = (
        np.moveaxis(record[OZONE_COLUMN + end].values, 1, -1) for end in ("", "_uncertainty")
    )
    whole = merged.sum(axis=-1) > 0
    training = during(settings.training_period, record.time.values)
    taught = np.where(whole[..., None], merged, np.nan)[training]
    month = calendar_month(record.time.values[training])
    usual = by_calendar_month(taught, month, least=2)[month]
    varied = np.isfinite(taught + usual).all(axis=-1)
    change = target.value - merged.sum(axis=-1)
    chosen = whole & (np.abs(change) < _LARGEST_CHANGE * merged.sum(axis=-1))
    classes, slope = np.zeros(whole.shape, np.int8), np.full(merged.shape, np.nan)
    if not chosen.any():
        raise InputError(f"{totals.name}: no whole profile has a total within 30 % of its own")
    with jax.enable_x64(True):
        scaler = Scaler.trained(taught[varied], usual[varied], settings)
        classes[chosen] = 1 + scaler.classify(merged[chosen])
        slope[chosen] = scaler.derivatives(merged[chosen], classes[chosen] - 1)
    scaled = merged + change[..., None] * slope
    scaled[((scaled < 0) & (merged >= 0)).any(axis=-1)] = np.nan

    # The layers' errors are taken as independent. The method's own is its step from even scaling.
    variance = error_du**2 * (1 - 2 * slope) + slope**2 * (error_du**2).sum(axis=-1, keepdims=True)
    variance += (slope * np.nan_to_num(target.error)[..., None]) ** 2
    variance += (change[..., None] * (slope - ratio(merged, merged.sum(-1, keepdims=True)))) ** 2
    flat = [dims[0], *dims[2:]]

    def layers(values: np.ndarray, units: str, description: str) -> xr.Variable:
        return quantity(dims, np.moveaxis(values, -1, 1), units, description)

    return record.assign(
        {
            f"{OZONE_COLUMN}_unscaled": record[OZONE_COLUMN].variable,
            OZONE_COLUMN: layers(scaled, "DU", "merged, and scaled to the total"),
            f"{OZONE_COLUMN}_uncertainty": layers(np.sqrt(variance) + 0 * scaled, "DU", "1 sigma"),
            f"{OZONE_COLUMN}_derivative": layers(slope, "1", "of each layer by the total"),
            OZONE_TOTAL: quantity(flat, target.value, "DU", "that the profiles were scaled to"),
            "profile_class": label(flat, classes, "from 1; 0 if the profile was not scaled"),
        }
    )
