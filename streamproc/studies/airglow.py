"""What the airglow studies share: a pass that can be scaled down, and its reconstruction."""

import json
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from pydantic import PositiveInt

from streamproc.config.root import Config
from streamproc.config.section import Section
from streamproc.errors import InputError
from streamproc.studies.scores import results_of
from streamproc.wire.inbound import End, Frame
from streamproc.wire.outbound import Volume
from streamproc_sim.airglow.scenario import Airglow
from streamproc_sim.airglow.settings import AirglowSettings


class Scale(Section):
    """A study is written for the full instrument, and run on one with fewer, better pixels and views."""

    views: PositiveInt = 80
    binning: PositiveInt = 1
    thinning: PositiveInt = 1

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


def rendered(config: Config, seed: int, steps: int) -> tuple[Airglow, list[Frame | End]]:
    """Methods that are compared on a scene share its rendering."""
    return _rendered(json.dumps(config.simulator, sort_keys=True, default=str), seed, steps)


@lru_cache(maxsize=8)
def _rendered(simulator: str, seed: int, steps: int) -> tuple[Airglow, list[Frame | End]]:
    scenario = Airglow(Config(simulator=json.loads(simulator)), seed)
    return scenario, list(scenario.messages(steps))


def final_volume(config: Config, messages: Iterable[Frame | End]) -> Volume:
    """Solved from all the views at once, as in the dissertation."""
    solver = config.solver.model_copy(update={"schedule": "whole"})
    quiet = config.model_copy(
        update={"solver": solver, "detection": config.detection.model_copy(update={"every": 0})}
    )
    volumes = [result for result in results_of(quiet, messages) if isinstance(result, Volume)]
    if not volumes:
        raise InputError("no frame of the simulated pass could be used")
    return volumes[-1]
