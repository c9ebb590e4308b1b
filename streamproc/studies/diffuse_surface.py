"""The diffuse-surface method, on the simulator's raw images or on sinograms of its own projector."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from streamproc.arrays import Array
from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.geometry.box import BoxGrid
from streamproc.models.diffuse_surface.adviser import Rig
from streamproc.models.diffuse_surface.contour import Contour
from streamproc.models.diffuse_surface.model import DEFAULT_ITERATIONS
from streamproc.models.diffuse_surface.settings import DiffuseSurfaceSettings
from streamproc.models.diffuse_surface.sinogram import Cells, Sinogram
from streamproc.models.diffuse_surface.survey import Survey
from streamproc.studies.scores import results_of
from streamproc.studies.study import Repeats, Result, Study, Trial
from streamproc.wire.outbound import Summary, Volume
from streamproc_sim.diffuse_surface.scenario import DiffuseSurface, compare
from streamproc_sim.pictures import Panel, save_panels

_CIRCLE_CORNERS = 720
# What single precision leaves of a sinogram that has no noise, relative to its largest value.
_ROUNDING = 1e-6


class DiffuseSurfaceOptions(Repeats):
    data: Literal["images", "projector"] = "images"
    """Raw images, or noise-free sinograms from the solver's own projector."""


class DiffuseSurfaceStudy(Study):
    Options = DiffuseSurfaceOptions

    def __init__(self, config: Config, options: DiffuseSurfaceOptions, seed: int) -> None:
        super().__init__(config, options, seed)
        scene = DiffuseSurface(config, seed).settings
        if BoxGrid.from_config(config.volume).shape[0] != 1:
            raise InputError("volume.shape: this study takes a volume of one layer")
        if options.data == "projector" and (
            scene.shape != "cylinder" or any(scene.offset) or scene.scattering
        ):
            raise InputError('options.data = "projector" takes a centred cylinder that does not scatter')

    @staticmethod
    def run(trial: Trial) -> Result:
        scenario, grid = DiffuseSurface(trial.config, trial.seed), BoxGrid.from_config(trial.config.volume)
        rig = Rig(scenario.settings.field_of_view_deg, scenario.settings.light_angle_deg)
        truth, fill = scenario.truth(grid.coords()["x"].data, grid.coords()["y"].data)
        if trial.options.data == "images":
            found = _from_images(scenario)
        else:
            found = _from_projector(trial.config, grid, rig, truth / np.where(fill > 0, fill, 1))
        scores = compare(found["absorption"], truth, fill)
        baseline = compare(found["back_projection"], truth, fill)
        scores |= {f"back_projection_{name}": value for name, value in baseline.items()}
        return scores | found | {"truth": truth, "formula_coverage": rig.coverage}

    def keep(self, results: Sequence[dict[str, Array]], stem: Path) -> None:
        first, grid = results[0], BoxGrid.from_config(self.config.volume)
        box, reach = (
            (grid.lower[0], grid.upper[0], grid.lower[1], grid.upper[1]),
            Cells.of(grid, 1).offsets[-1],
        )
        panels = [
            Panel("Truth", first["truth"], None, box, ("x", "y")),
            Panel(
                "Aligned sinogram",
                first["sinogram"],
                None,
                (-reach, reach, 0, np.pi),
                ("offset", "angle (rad)"),
            ),
            Panel("Back-projection", first["back_projection"], None, box, ("x", "y")),
            Panel("ADMM", first["absorption"], None, box, ("x", "y")),
        ]
        save_panels(panels, stem.with_name(f"{stem.name}.png"), 4.8)


def _from_images(scenario: DiffuseSurface) -> Result:
    results = list(results_of(scenario.config, scenario.messages(scenario.default_steps)))
    findings = next(each.findings for each in results if isinstance(each, Summary))
    volume = next((each for each in results if isinstance(each, Volume)), None)
    if volume is None:
        raise InputError("; ".join(findings["warnings"]))
    measured = {
        name: findings["layers"][0][name] for name in ("coverage", "nearest_offset", "farthest_offset")
    }
    images = {name: volume.variables[name].data[0] for name in ("back_projection", "sinogram")}
    return measured | images | {"absorption": volume.data[0]}


def _from_projector(config: Config, grid: BoxGrid, rig: Rig, material: Array) -> Result:
    """As in the paper's Table 1: the solver's own matrix makes the data, in the cells that the rig sees."""
    settings = DiffuseSurfaceSettings.parse(config.model | {"model_error": 0}, "model")
    turns = np.linspace(0, 2 * np.pi, _CIRCLE_CORNERS, endpoint=False)
    contour, cells = (
        Contour.around(np.column_stack([np.cos(turns), np.sin(turns)])),
        Cells.of(grid, settings.angles),
    )
    assert contour is not None
    angle, offset = np.meshgrid(cells.angles_rad, cells.offsets, indexing="ij")
    reach = np.abs(offset + np.cos(angle) * cells.origin[0] + np.sin(angle) * cells.origin[1])
    seen = (reach >= rig.nearest_offset) & (reach <= rig.farthest_offset) & cells.crossing(contour)
    if not seen.any():
        raise InputError("the rig observes no line of the sinogram")
    absorbance = np.where(seen, 0.0, np.nan)
    survey = Survey(grid, contour, Sinogram(cells, absorbance, absorbance, angle, offset), rig)
    absorbance[seen] = survey.matrix() @ material.ravel()
    variance = np.full(cells.shape, (_ROUNDING * (absorbance[seen].max() or 1)) ** 2)
    survey = replace(survey, sinogram=Sinogram(cells, absorbance, variance, angle, offset))
    solver, fill = survey.solver(settings), survey.fill()
    solver.iterate(config.solver.iterations or DEFAULT_ITERATIONS)
    return {
        "absorption": solver.image * fill,
        "back_projection": survey.back_projection() * fill,
        "sinogram": absorbance,
    }
