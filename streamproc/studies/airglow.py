"""The study of the instrument's faults, and the scaled-down pass that the other airglow studies share."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from pydantic import PositiveInt

from streamproc.arrays import Array
from streamproc.config.root import Config
from streamproc.config.section import Section
from streamproc.errors import InputError
from streamproc.studies.scores import ScoresOptions, results_of, scored_pass
from streamproc.studies.study import Result, Row, Study, Trial
from streamproc.wire.inbound import End, Frame, Pose
from streamproc.wire.outbound import Volume
from streamproc_sim.airglow.scenario import Airglow, rendering_key
from streamproc_sim.airglow.settings import AirglowSettings


class FaultOptions(ScoresOptions):
    swath: Path | None = None
    """A swath to use as the layer, as in `simulator.swath`."""


class AirglowFaults(Study):
    """Scores of passes that share their clean images. With `swath`, it is the layer of every other repeat."""

    Options = FaultOptions

    def trials(self) -> list[Trial]:
        settings_of(self.config)
        trials = super().trials()
        if (swath := self.options.swath) is not None:
            measured = with_scene(self.config, swath=str(swath))
            trials[::2] = [replace(trial, config=measured) for trial in trials[::2]]
        return trials

    @staticmethod
    def run(trial: Trial) -> Result:
        renderings = _renderings(rendering_key(settings_of(trial.config), trial.seed))
        return scored_pass(Airglow(trial.config, trial.seed, renderings), trial.options.frames)

    def summarise(self, results: Sequence[dict[str, Array]]) -> list[Row]:
        if self.options.swath is None:
            return super().summarise(results)
        layers = {"measured": results[::2], "synthetic": results[1::2]}
        return [{"layer": name} | Study.summarise(self, own)[0] for name, own in layers.items() if own]


@lru_cache(maxsize=1)
def _renderings(key: str) -> dict[str, Array]:
    """The clean images of the latest scene. A full pass of four bands has 270 MB of them."""
    return {}


class Scale(Section):
    """A study is written for the full instrument, and run on one with fewer, better pixels and views."""

    views: PositiveInt = 80
    """The frames from each sensor of the full instrument."""
    binning: PositiveInt = 1
    """Divides the pixels a side and the layers. The pixel SNR rises, so that as much light is collected."""
    thinning: PositiveInt = 1
    """Divides the number of views, over the same stretch of orbit. The pixel SNR rises likewise."""

    @property
    def steps(self) -> int:
        return max(round(self.views / self.thinning), 1)

    def applied(self, config: Config) -> Config:
        """The pixel SNR rises so that the pass collects the same information about large structure."""
        detector = settings_of(config).detector
        scaled = {
            "pixels": detector.pixels // self.binning,
            "period_s": detector.period_s * self.views / self.steps,
            "pixel_snr": detector.pixel_snr * self.binning * (self.views / self.steps) ** 0.5,
        }
        # Raw frames fit the preset's calibration only at their own size and level.
        scaled |= {"raw": False} if self.binning * self.thinning > 1 else {}
        volume = config.volume.model_copy(update={"layers": max(config.volume.layers // self.binning, 1)})
        return with_scene(config.model_copy(update={"volume": volume}), detector=scaled)


def settings_of(config: Config) -> AirglowSettings:
    if config.volume.kind != "track" or config.simulator.get("scene", "airglow") != "airglow":
        raise InputError('this kind of study needs the airglow scene on a track, as in config = "airglow"')
    own = {key: value for key, value in config.simulator.items() if key not in ("scene", "pass_id")}
    return AirglowSettings.parse(own, "simulator")


def with_scene(config: Config, **changes: Any) -> Config:
    """Tables are merged into those of `[simulator]`."""
    merged = {k: config.simulator.get(k, {}) | v if isinstance(v, dict) else v for k, v in changes.items()}
    changed = config.model_copy(update={"simulator": config.simulator | merged})
    settings_of(changed)
    return changed


def rendered(config: Config, seed: int, steps: int) -> tuple[Airglow, list[Frame | Pose | End]]:
    """Methods that are compared on a scene share its rendering."""
    return _rendered(json.dumps(config.simulator, sort_keys=True, default=str), seed, steps)


@lru_cache(maxsize=8)
def _rendered(simulator: str, seed: int, steps: int) -> tuple[Airglow, list[Frame | Pose | End]]:
    scenario = Airglow(Config(simulator=json.loads(simulator)), seed)
    return scenario, list(scenario.messages(steps))


def final_volume(config: Config, messages: Iterable[Frame | Pose | End]) -> Volume:
    """Solved from all the views at once, as in the dissertation."""
    solver = config.solver.model_copy(update={"schedule": "whole"})
    quiet = config.model_copy(
        update={"solver": solver, "detection": config.detection.model_copy(update={"every": 0})}
    )
    volumes = [result for result in results_of(quiet, messages) if isinstance(result, Volume)]
    if not volumes:
        raise InputError("no frame of the simulated pass could be used")
    return volumes[-1]
