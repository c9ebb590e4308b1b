"""How cloud droplets scatter light: physical data that the scattering model and the simulator both need."""

from functools import cache
from typing import Any, Literal

import numpy as np
from pydantic import Field, model_validator

from streamproc.arrays import Array
from streamproc.config.section import Section

SCATTERING_ANGLES_RAD = np.pi * np.linspace(0, 1, 2049) ** 2
"""Where phase functions are tabulated: closely near 0, for the diffraction peak."""

_WATER_INDEX = 1.331
_EFFECTIVE_VARIANCE = 0.1
_RADII = 400
_SEA_LEVEL_SCALE_HEIGHT_KM = 8.0


class CloudAtmosphere(Section):
    """The droplets, which are the same throughout the cloud, and the air, at one wavelength."""

    phase: Literal["henyey-greenstein", "mie"] = "mie"
    """The droplets' phase function. Giving `asymmetry` makes Henyey-Greenstein the default."""
    asymmetry: float = Field(0.85, ge=0, le=0.95)
    """g of the Henyey-Greenstein function."""
    effective_radius_um: float = Field(10.0, ge=0.5, le=30)
    """For Mie scattering, of a gamma distribution with an effective variance of 0.1."""
    single_scattering_albedo: float = Field(1.0, gt=0, le=1)
    """The share of the extinction that is scattering."""
    wavelength_nm: float = Field(660.0, ge=350, le=1100)
    """For Mie scattering and for the air."""
    air: bool = True
    """Whether there is Rayleigh scattering."""

    @model_validator(mode="before")
    @classmethod
    def _asymmetry_means_henyey_greenstein(cls, values: Any) -> Any:
        """Mie droplets have an asymmetry of their own, and would ignore the one given."""
        given = isinstance(values, dict) and "asymmetry" in values
        return {"phase": "henyey-greenstein"} | values if given else values

    def phase_function(self) -> Array:
        """At `SCATTERING_ANGLES_RAD`. Its mean over the sphere is 1."""
        if self.phase == "mie":
            return _mie(2e3 * np.pi * self.effective_radius_um / self.wavelength_nm)
        g = self.asymmetry
        return np.asarray((1 - g * g) / (1 + g * g - 2 * g * np.cos(SCATTERING_ANGLES_RAD)) ** 1.5)

    def air_depth_above(self, altitude_km: float | Array) -> Array:
        """Rayleigh optical depth, after Hansen and Travis (1974), in an exponential atmosphere."""
        um = self.wavelength_nm / 1e3
        whole = 0.008569 / um**4 * (1 + 0.0113 / um**2 + 0.00013 / um**4) if self.air else 0.0
        return np.asarray(whole * np.exp(-np.maximum(altitude_km, -1) / _SEA_LEVEL_SCALE_HEIGHT_KM))


@cache
def _mie(effective_size: float) -> Array:
    """Averaged over a gamma distribution of size parameters."""
    import miepython

    relative = np.linspace(0.05, 2.8, _RADII)
    numbers = relative ** (1 / _EFFECTIVE_VARIANCE - 3) * np.exp(-relative / _EFFECTIVE_VARIANCE)
    series = [miepython.coefficients(_WATER_INDEX, effective_size * each) for each in relative]
    # The angular functions are the same for every size, so one table serves them all.
    cosines, terms = np.cos(SCATTERING_ANGLES_RAD), max(len(a) for a, _ in series)
    pi = np.zeros((terms + 1, len(cosines)))
    pi[1] = 1
    for n in range(2, terms + 1):
        pi[n] = ((2 * n - 1) * cosines * pi[n - 1] - n * pi[n - 2]) / (n - 1)
    order = np.arange(1, terms + 1)[:, None]
    tau = order * cosines * pi[1:] - (order + 1) * pi[:-1]
    a, b = np.zeros((2, _RADII, terms), complex)
    for size, (electric, magnetic) in enumerate(series):
        a[size, : len(electric)], b[size, : len(magnetic)] = electric, magnetic
    scale = (2 * order + 1) / (order * (order + 1))
    table = numbers @ (
        np.abs((a + b) @ (scale * (pi[1:] + tau))) ** 2 + np.abs((a - b) @ (scale * (pi[1:] - tau))) ** 2
    )
    return np.asarray(2 * table / np.trapezoid(table, -cosines))
