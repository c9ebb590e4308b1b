"""`solver.method` picks the model. A linear solver's name means the emission model with that solver."""

from streamproc.config.root import Config
from streamproc.models.model import Model
from streamproc.plugins import resolve
from streamproc.solvers.solver import SOLVERS

MODELS = {
    "layers": "streamproc.models.layers.model:Layers",
    "scattering": "streamproc.models.scattering.model:Scattering",
    "occlusion": "streamproc.models.occlusion.model:Occlusion",
    "lightcurve": "streamproc.models.occlusion.lightcurve:Lightcurve",
    "diffuse-surface": "streamproc.models.diffuse_surface.model:DiffuseSurface",
    "shift-and-add": "streamproc.models.track.shift_and_add:ShiftAndAdd",
}

_EMISSION = {
    "box": "streamproc.models.emission.box:BoxEmission",
    "track": "streamproc.models.emission.track:TrackEmission",
    "evolving": "streamproc.models.emission.evolving:EvolvingEmission",
}


def model_class(config: Config) -> type[Model]:
    kind = config.volume.kind if config.window.sigma_s is None else "evolving"
    known = dict.fromkeys(SOLVERS, _EMISSION[kind]) | MODELS
    return resolve("solver.method", config.solver.method, known, Model)  # type: ignore[type-abstract]


def unused_settings(config: Config) -> list[str]:
    """Those that ask for a feature which the built-in model does not have."""
    method, in_time = config.solver.method, config.window.sigma_s is not None
    unused = {
        "solver.deconvolution": config.solver.deconvolution and (method in MODELS or in_time),
        "window.sigma_s": in_time and method in MODELS and method != "scattering",
        "model.destripe_km": "destripe_km" in config.model,
    }
    return [key for key, is_unused in unused.items() if is_unused]
