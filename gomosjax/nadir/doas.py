"""DOAS: slant columns from the differential structure of a spectrum, with no radiative transfer.

With the cross sections sigma and a polynomial P for all that is smooth, the slant columns S follow
from the fit of

    ln(radiance / irradiance) = P - sum over absorbers of S sigma.

The change of ozone's slant column for one DU in a layer is that layer's air mass factor. It is the
fit's gain times the scene's weighting functions, which a direct fit of the same spectrum gives.
The total column is the slant one over the profile's mean air mass factor.
"""

import jax.numpy as jnp

from gomosjax._base.settings import unchecked
from gomosjax.nadir.direct_fit import DirectFit, Fitted
from gomosjax.nadir.elements import RadianceOffset, SlantColumn, TemperatureShift, corrections
from gomosjax.nadir.godfit import fit_total, total_column
from gomosjax.nadir.inputs import Tables
from gomosjax.nadir.recipe import Fit
from gomosjax.nadir.results import result_of
from gomosjax.oe.retrieved import Result
from gomosjax.oe.state import Variable
from gomosjax.physics.atmosphere.layering import MOLECULES_CM2_PER_DU


def slant_variable(gas: str, units: str = "DU") -> Variable:
    return Variable(f"{gas}_slant_column_number_density", units, "by DOAS")


def _fit_slant_columns(fit: DirectFit, tables: Tables) -> Fitted:
    """Ozone is in DU; interferers are in their tables' units."""
    prior = fit.pixel.prior
    sublayer_du = (jnp.asarray(prior.column_du)[:, None] * prior.shares).ravel()
    kelvin = jnp.average(fit.pixel.air.temperature_k, weights=sublayer_du)[None]
    depths = {gas: table.at(kelvin)[0] for gas, table in tables.interferers.items()}
    depths["O3"] = MOLECULES_CM2_PER_DU * fit.window.ozone.at(kelvin)[0]
    sigma = fit.recipe.ozone.slant_depth_sigma
    columns = [
        SlantColumn(sigma=sigma / jnp.abs(depth).max(), variable=slant_variable(gas), depth=depth)
        for gas, depth in depths.items()
    ]
    others = [
        element
        for element in corrections(fit.fit)
        if not isinstance(element, RadianceOffset | TemperatureShift)
    ]
    return fit.solve([*columns, *others], lambda scene: jnp.ones_like(scene.wavelength_nm))


def retrieve_slant_column(fit: DirectFit, tables: Tables) -> Result:
    doas, name = _fit_slant_columns(fit, tables), slant_variable("O3").name
    direct = fit_total(fit._replace(fit=unchecked(Fit, vars(fit.fit) | {"closure_sigma": ()})))
    by_layer = direct.estimate.jacobian[:, direct.estimate.slices["O3"]]
    air_masses = doas.estimate.gain[doas.estimate.slices[name].start] @ by_layer
    slant, profile_du = doas.retrieved[name], direct.scene.ozone_du
    air_mass = jnp.average(air_masses, weights=profile_du)
    ozone = total_column(fit, slant.scaled(1 / air_mass), air_masses / air_mass, profile_du)
    result = result_of(fit.pixel, ozone, [doas], auxiliary=[direct])
    slant = slant._replace(averaging_kernel=air_masses)
    return result._replace(retrieved=result.retrieved | {name: slant})
