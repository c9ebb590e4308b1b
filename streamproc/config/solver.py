"""`[solver]` and `[window]`: the method, its effort and the views that it keeps."""

from typing import Literal

from pydantic import ConfigDict, Field, NonNegativeFloat, PositiveFloat, PositiveInt

from streamproc.config.section import Section


class SolverConfig(Section):
    method: str = "mlem"
    projector: str = "fast"
    backend: Literal["auto", "cpu", "gpu"] = "auto"
    schedule: Literal["auto", "stream", "whole"] = "auto"
    oversampling: float | None = Field(None, ge=0.25, le=8)
    sharpen: bool | None = None
    views_per_frame: PositiveInt | None = None
    relaxation: float | None = Field(None, gt=0, lt=2)

    iterations: PositiveInt | None = None
    subsets: PositiveInt = 1
    altitude_prior: bool = False

    damping: float = Field(0.0, ge=0, lt=1)
    tv_weight: float = Field(0.01, ge=0, le=0.2)
    tv_exponent: float = Field(1.0, ge=0.5, le=2)
    deconvolution: PositiveFloat | None = None
    psf_tile: int = Field(64, ge=8)
    sphere_radius: float = Field(0.866, ge=0.25, le=4)
    chord_weights: bool = True

    regularization: PositiveFloat = 2.0
    step: PositiveInt = 3
    stop_decay: NonNegativeFloat = 0.05
    max_cycles: PositiveInt = 8
    inner_iterations: PositiveInt = 10
    inner_tolerance: PositiveFloat = 0.01

    @property
    def sharpens(self) -> bool:
        """Sharpening gives the projector negative weights, which a multiplicative solver cannot take."""
        return self.method == "kaczmarz" if self.sharpen is None else self.sharpen


class WindowConfig(Section):
    model_config = ConfigDict(ser_json_inf_nan="strings")

    views: PositiveInt = 160

    sigma_s: float | None = Field(None, gt=0, allow_inf_nan=True)
    states: PositiveInt = 21
    simultaneous_s: NonNegativeFloat = 1.0
