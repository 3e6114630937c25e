"""Where the fields that we use lie in the records of Envisat GOMOS products.

The offsets follow S[&]T's CODA description of ESA's PO-RS-MDA-GS-2009, volume 10. A field's scale
gives nm, m, s, degrees, K, Pa and electrons; the star tracker's angles stay in microradians.
"""

from typing import NamedTuple

import numpy as np

PIXELS = 2336
PHOTOMETER_SAMPLES = 500
MIRROR_SAMPLES, TRACKER_SAMPLES = 5, 50
RAY_NODES = 150
BACKGROUND_LEVELS = 101
LEVEL2_GASES = ("O3", "NO2", "NO3", "air", "O2", "H2O", "OClO")
TIME = np.dtype([("days", ">i4"), ("seconds", ">u4"), ("microseconds", ">u4")])


class Field(NamedTuple):
    offset: int
    kind: str
    length: int = 1
    scale: float | None = None


class Layout(NamedTuple):
    """One data set: its type letter, the bytes of a record, and its fields by name."""

    letter: str
    size: int
    fields: dict[str, Field]

    @property
    def dtype(self) -> np.dtype:
        formats = [
            (TIME if f.kind == "time" else f">{f.kind}", (f.length,) if f.length > 1 else ())
            for f in self.fields.values()
        ]
        offsets = [field.offset for field in self.fields.values()]
        return np.dtype(
            {"names": [*self.fields], "formats": formats, "offsets": offsets, "itemsize": self.size}
        )


def _measurement(size: int, **fields: Field) -> Layout:
    return Layout(
        "M", size, {"dsr_time": Field(0, "time"), "quality_flag": Field(12, "i1"), **fields}
    )


def _annotation(size: int, **fields: Field) -> Layout:
    return Layout(
        "A", size, {"dsr_time": Field(0, "time"), "attach_flag": Field(12, "u1"), **fields}
    )


def _summary(size: int, version: int) -> Layout:
    illumination = (
        {"obs_illum_cond": Field(18, "u1")} if version else {"limb_flag": Field(25, "u1")}
    )
    fields = {"no_valid": Field(0, "u1"), "no_ref_star": Field(7, "u1"), **illumination}
    if size in (76, 110):  # of Level 1b
        first = 14 if version else 22
        fields |= {"no_ref_star_comp": Field(5, "u1"), "ref_star_db": Field(6, "u1")}
        for index, name in enumerate(("lev0_id", "atm_type", "dark_charge_info")):
            fields[name] = Field(first + index, "u1")
    if size == 153:
        fields["obliquity"] = Field(149, "f4")
    return Layout("G", size, fields)


def _positions(count: int) -> dict[str, Field]:
    fields = {}
    for index, name in enumerate(
        ("lat", "longit", "alt", "tangent_lat", "tangent_long", "tangent_alt")
    ):
        kind, scale = ("u4", 0.01) if name.endswith("alt") else ("i4", 1e-6)
        fields[name] = Field(13 + 4 * count * index, kind, count, scale)
    return fields


_WAVELENGTHS = Layout("G", 9408, {"nom_wl": Field(0, "u4", PIXELS, 1e-6)})


def _transmission_product(version: int) -> dict[str, Layout]:
    occultation = {
        "num_points": Field(0, "u2", 4),
        "num_fp": Field(8, "u2"),
        "fp_cen_wl": Field(12, "u2", 2, 0.1),
        "time_shift_rt": Field(20, "f4") if version else Field(16, "u2", 1, 1e-3),
        "ref_wav_rt": Field(24 if version else 18, "u2", 1, 0.1),
    }
    background = {
        "ref_atm_size": Field(0, "u1"),
        "first_alt": Field(1, "u4", 1, 0.1),
        "alt_step": Field(5, "u4", 1, 0.1),
        "ref_profile": Field(9, "f4", BACKGROUND_LEVELS),
    }
    star = {"ref_star_spec": Field(4 if version else 1, "i4", PIXELS, 0.01)}
    pointing = {
        "satu_mispointing_angle_x": Field(13, "f4", TRACKER_SAMPLES),
        "satu_mispointing_angle_y": Field(213, "f4", TRACKER_SAMPLES),
        "sfa_zenith_angle": Field(433, "f4", MIRROR_SAMPLES),
    }
    sun = {"sun_zenith_angle_tangent": Field(2573, "f4")} if version else {}
    return {
        "TRA_SUMMARY_QUALITY": _summary(76 if version else 110, version),
        "TRA_OCCULTATION_DATA": Layout("G", 16200 if version else 622, occultation),
        "TRA_NOM_WAV_ASSIGNMENT": _WAVELENGTHS,
        "TRA_REF_STAR_SPECTRUM": Layout("G", 11684 if version else 9409, star),
        "TRA_REF_ATM_DENS_PROFILE": Layout("G", 413 if version else 419, background),
        "TRA_TRANSMISSION": _measurement(
            36921 if version else 36985,
            trans_spectra=Field(13, "f4", PIXELS),
            cov=Field(9357, "f4", PIXELS),
            fp1_data=Field(28045, "f4", PHOTOMETER_SAMPLES),
            fp2_data=Field(30045, "f4", PHOTOMETER_SAMPLES),
            pcd_spec=Field(32245, "u2", PIXELS),
            pcd_fp=Field(36917, "u2", 2),
        ),
        "TRA_SATU_AND_SFA_DATA": _measurement(453, **pointing) if version else _measurement(251),
        "TRA_AUXILIARY_DATA": _annotation(
            4725 if version else 4813,
            **{"spec_shift" if version else "wl_assign": Field(13, "i2", PIXELS, 1e-4)},
            pcd=Field(4693 if version else 4749, "u2", 16),
        ),
        "TRA_GEOLOCATION": _annotation(
            2585 if version else 2601,
            **_positions(2),
            num_nodes_rt=Field(125, "u2"),
            alt_rt=Field(1361, "u4", RAY_NODES, 0.01),
            air_density=Field(1961, "f4"),
            atm_press=Field(1965, "f4"),
            temp_rt=Field(1969, "f4", RAY_NODES),
            **sun,
        ),
    }


def _densities(with_resolution: bool) -> dict[str, Field]:
    fields: dict[str, Field] = {}
    for index, gas in enumerate(map(str.lower, LEVEL2_GASES)):
        offset = 13 + index * (8 if with_resolution else 6)
        fields |= {gas: Field(offset, "f4"), f"{gas}_std": Field(offset + 4, "u2")}
        if with_resolution:
            fields[f"{gas}_vert_res"] = Field(offset + 6, "u2")
    return fields


def _profile_product(version: int) -> dict[str, Layout]:
    model = {
        "tangent_atm_p": Field(57 if version else 49, "f4"),
        "tangent_temp": Field(61 if version else 53, "f4"),
    }
    if version:
        model |= {"tangent_density": Field(65, "f4"), "sun_zenith_tangent": Field(86, "f4")}
    fast = {"tangent_alt": Field(13, "u2", 20)}
    if version:
        fast |= {
            "high_res_temp": Field(53, "u2", 20, 0.01),
            "err_high_res_temp": Field(173, "u2", 20),
        }
    else:
        fast |= {"temp_prof": Field(53, "u2", 20, 0.01), "pcd": Field(173, "u2", 20)}
    return {
        "NL_SUMMARY_QUALITY": _summary(153 if version else 258, version),
        "NL_LOCAL_SPECIES_DENSITY": _measurement(
            81 if version else 79,
            **_densities(version > 0),
            pcd=Field(69 if version else 55, "u1", 12),
        ),
        "NL_TANGENT_LINE_DENSITY": _measurement(
            81, **_densities(False), num_iter=Field(55, "u2"), pcd=Field(57, "u1", 12)
        ),
        "NL_AEROSOLS": _measurement(
            97, local_ext=Field(13, "f4"), local_ext_std=Field(17, "u2"), pcd=Field(85, "u1", 12)
        ),
        "NL_HIGH_RES_TEMPERATURE" if version else "NL_TURBULENCE": _measurement(
            253 if version else 221, **fast
        ),
        "NL_GEOLOCATION": _annotation(94 if version else 78, **_positions(1), **model),
        "NL_ACCURACY_ESTIMATION": _annotation(671, chi_flag=Field(13, "f4")),
    }


def _extinction_product(version: int) -> dict[str, Layout]:
    variance = {"covar_func": Field(9357, "f4", PIXELS)} if version else {}
    return {
        "EXT_SUMMARY_QUALITY": _summary(153 if version else 258, version),
        "EXT_NOM_WAV_ASSIGNMENT": _WAVELENGTHS,
        "EXT_MDS": _measurement(
            25709 if version else 14093,
            trans=Field(13, "f4", PIXELS),
            trans_model=Field(18701 if version else 9357, "u2", PIXELS, 1 / 65535),
            **variance,
        ),
        "EXT_ADS": _annotation(
            4733 if version else 4743,
            **_positions(1),
            tangent_atm_p=Field(49, "f4"),
            tangent_atm_temp=Field(53, "f4"),
            spec_grid=Field(61 if version else 63, "u2", PIXELS, 1e-3),
        ),
    }


LAYOUTS = {
    (kind, version): describe(version)
    for kind, describe in {
        "GOM_TRA_1P": _transmission_product,
        "GOM_NL__2P": _profile_product,
        "GOM_EXT_2P": _extinction_product,
    }.items()
    for version in range(3)
}
"""The data sets of each product type and format version, in their usual order."""
