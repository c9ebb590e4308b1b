"""`[solver]` and `[window]`: the method, its effort and the views that it keeps."""

from typing import Literal

from pydantic import ConfigDict, Field, NonNegativeFloat, PositiveFloat, PositiveInt

from streamproc.config.section import Section


class SolverConfig(Section):
    method: str = "mlem"
    """`layers` or `shift-and-add` on a track; the linear solvers `mlem`, `mlem-tv`, `kaczmarz`, `pcart` and
    `landweber`; `scattering`, `occlusion`, `lightcurve` or `diffuse-surface`; or your own model as
    `module:Class`."""
    projector: str = "fast"
    """The linear solvers' projector: `fast`, `exact` or `sphere`."""
    backend: Literal["auto", "cpu", "gpu"] = "auto"
    """Where to compute. `auto` takes a GPU that works, if the method runs faster there."""
    schedule: Literal["auto", "stream", "whole"] = "auto"
    """Whether the result is the streaming estimate, or is solved afresh when the pass closes. `auto` solves a
    box whole, and a track only if `iterations` is set; its memory then grows with the pass."""
    oversampling: float | None = Field(None, ge=0.25, le=8)
    """The most cells of the fast projector's plane, or thinned rays, to a voxel. It is 2 in a box and 1 on a
    track. Setting it rules out sampled rays."""
    sharpen: bool | None = None
    """Whether the fast projector undoes its own blur; by default only for Kaczmarz."""
    views_per_frame: PositiveInt | None = None
    """The views in a streaming update; by default 8, or 2 for Kaczmarz."""
    relaxation: float | None = Field(None, gt=0, lt=2)
    """The size of a step, λ. It is 0.5 for Kaczmarz and in a stream, and otherwise 1."""

    iterations: PositiveInt | None = None
    """Iterations over a whole set: by default 8 for the linear solvers but Kaczmarz, 20 for clouds and 200
    for diffuse surfaces."""
    subsets: PositiveInt = 1
    """The subsets into which an iteration divides the views."""
    altitude_prior: bool = False
    """Whether a track starts from the layer's profile above a faint deck of clouds. `airglow` turns it on."""

    damping: float = Field(0.0, ge=0, lt=1)
    """η of `pcart` and `landweber`."""
    tv_weight: float = Field(0.01, ge=0, le=0.2)
    """The weight of `mlem-tv`'s penalty, as a share of the mean sensitivity Aᵀ1."""
    tv_exponent: float = Field(1.0, ge=0.5, le=2)
    """p of that penalty. 1 is total variation, and 0.9 is the dissertation's Lp-TV."""
    deconvolution: PositiveFloat | None = None
    """Turns on deconvolution with this regularisation. 0.05 is a good start, and less is sharper."""
    psf_tile: int = Field(64, ge=8)
    """The side, in voxels, of a tile that is deconvolved with one point spread function."""
    sphere_radius: float = Field(0.866, ge=0.25, le=4)
    """The radius of the `sphere` projector's balls, in voxel sides."""
    chord_weights: bool = True
    """Whether a ball counts by the length of the ray within it."""

    regularization: PositiveFloat = 2.0
    """Kaczmarz's σ, in units of box diagonal × voxel side, or on a track of depth × cell side."""
    step: PositiveInt = 3
    """Kaczmarz takes every step-th view, cyclically. The step is raised until it shares no factor with the
    number of views."""
    stop_decay: NonNegativeFloat = 0.05
    """Kaczmarz stops when a cycle lowers the RMSE by this share or less."""
    max_cycles: PositiveInt = 8
    """The most cycles of Kaczmarz."""
    inner_iterations: PositiveInt = 10
    """The most conjugate-gradient iterations for one view of Kaczmarz."""
    inner_tolerance: PositiveFloat = 0.01
    """The relative residual at which they stop."""

    @property
    def sharpens(self) -> bool:
        """Sharpening gives the projector negative weights, which a multiplicative solver cannot take."""
        return self.method == "kaczmarz" if self.sharpen is None else self.sharpen


class WindowConfig(Section):
    model_config = ConfigDict(ser_json_inf_nan="strings")

    views: PositiveInt = 160
    """The most views kept for each band. A box drops the oldest. A track drops a view when all that it saw is
    final, and if still full thins the views that are closest together."""

    sigma_s: float | None = Field(None, gt=0, allow_inf_nan=True)
    """The width σ of the weights in time for an evolving scene: about its correlation time. It is 15 for
    clouds, and `inf` gives the static solution."""
    states: PositiveInt = 21
    """The most states of an evolving scene that are kept. `views` limits them too."""
    simultaneous_s: NonNegativeFloat = 1.0
    """A view this close to a state's time belongs to that state."""
