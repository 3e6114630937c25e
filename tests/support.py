"""Made-up products, and comparisons that several test files use."""

from datetime import datetime

import jax.numpy as jnp
import numpy as np

from gomosjax._files.conventions import profile_name
from gomosjax.occultation.readers.envisat_writer import Occultation, encode_product
from gomosjax.occultation.readers.layouts import LAYOUTS

START = datetime(2007, 1, 11, 23)
START_S = (START - datetime(2000, 1, 1)).total_seconds()


def random_fields(kind, version, count=5, seed=0):
    """A different value in every element of every field, so that no wrong offset goes unseen."""
    random, sets = np.random.default_rng(seed), {}
    for name, layout in LAYOUTS[kind, version].items():
        sets[name] = {}
        for key, field in layout.fields.items():
            shape = (1 if layout.letter == "G" else count, field.length)[: 1 + (field.length > 1)]
            if field.kind == "time":
                values = START_S + 0.5 * np.arange(count)
            elif field.kind == "f4":
                values = random.uniform(1, 1000, shape).astype(np.float32)
            else:
                limits = np.iinfo(field.kind)
                stored = random.integers(max(limits.min, -(10**7)), min(limits.max, 10**7), shape)
                values = stored * (field.scale or 1)
            sets[name][key] = values
    return sets


def product_bytes(kind, version, sets, star_id=1):
    count = max(np.size(fields.get("dsr_time", 0)) for fields in sets.values())
    facts = Occultation(START, START, 0.5, count, 25440, star_id, -1.44, 11000.0)
    return encode_product(kind, version, facts, sets)


def level2_fields(version, count=40):
    """A night-time GOM_NL__2P product that passes all screening, from 70 km downward."""
    km = np.linspace(70, 11.5, count)
    air_cm3 = 2.5e19 * np.exp(-km / 7)
    sets = {
        name: {"dsr_time": START_S + 0.5 * np.arange(count)}
        for name in LAYOUTS["GOM_NL__2P", version]
    }
    sets["NL_SUMMARY_QUALITY"] = {"obliquity": 5.0}
    sets["NL_GEOLOCATION"] |= {
        "tangent_alt": 1e3 * km,
        "tangent_lat": 45.0,
        "alt": 8e5,
        "tangent_temp": 240.0,
        "tangent_density": air_cm3,
        "tangent_atm_p": air_cm3 * 1.380649e-17 * 240,
        "sun_zenith_tangent": 150.0,
    }
    ratios = {"o3": 5e-6, "no2": 1e-8, "no3": 1e-10, "o2": 0.21, "h2o": 4e-6}
    for name in ("NL_LOCAL_SPECIES_DENSITY", "NL_TANGENT_LINE_DENSITY"):
        sets[name] |= {gas: ratio * air_cm3 for gas, ratio in ratios.items()}
        sets[name] |= {f"{gas}_std": 200 for gas in ratios}
    sets["NL_AEROSOLS"] |= {"local_ext": 1e-3, "local_ext_std": 200}
    sets["NL_HIGH_RES_TEMPERATURE" if version else "NL_TURBULENCE"] |= {
        "tangent_alt": np.linspace(40e3, 15e3, 20 * count).reshape(count, 20),
        "high_res_temp": 220.0,
        "temp_prof": 220.0,
        "err_high_res_temp": 10,
    }
    return sets


def extinction_fields(version):
    sets = random_fields("GOM_EXT_2P", version)
    sets["EXT_SUMMARY_QUALITY"] = {}
    sets["EXT_NOM_WAV_ASSIGNMENT"] = {"nom_wl": np.linspace(248, 954, 2336)}
    sets["EXT_MDS"]["quality_flag"] = 0
    sets["EXT_ADS"] |= {"tangent_alt": np.linspace(60e3, 20e3, 5), "tangent_lat": 45.0}
    return sets


def smoothed_truth(row, truth, species="O3"):
    """The truth as the averaging kernel of one retrieved row sees it."""
    name, real = profile_name(species), np.isfinite(row.altitude.values)
    true = np.interp(row.altitude.values[real], truth.altitude[0], truth[name][0])
    return row[f"{name}_avk"].values[np.ix_(real, real)] @ true


def between(row, bottom_km, top_km):
    km = row.altitude.values[np.isfinite(row.altitude.values)] / 1e3
    return (km >= bottom_km) & (km <= top_km)


def write_recipe(folder, text):
    path = folder / "recipe.toml"
    path.write_text(text)
    return path


# A small sounder: 30 broad weighting functions over 12 levels.
LEVEL_KM = np.linspace(12.0, 45.0, 12)
MEAN = 1 + 4 * np.exp(-(((LEVEL_KM - 30) / 10) ** 2))
KERNEL = 0.4 * np.exp(-(((np.linspace(10, 47, 30)[:, None] - LEVEL_KM) / 4) ** 2))


def absorption(state):
    return jnp.exp(-KERNEL @ state / 4)


def correlated(sigma, position, length):
    return np.outer(sigma, sigma) * np.exp(-np.abs(position[:, None] - position) / length)


def draw_case(seed):
    """A true state, and its `absorption` with a noise of 0.01."""
    random = np.random.default_rng(seed)
    truth = random.multivariate_normal(MEAN, correlated(0.3 * MEAN, LEVEL_KM, 6))
    return truth, np.exp(-KERNEL @ truth / 4) + random.normal(0, 0.01, len(KERNEL))
