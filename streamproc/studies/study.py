"""What the runner asks of a kind of study."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

from pydantic import PositiveInt

from streamproc.arrays import Array
from streamproc.config.root import Config
from streamproc.config.section import Section
from streamproc.quality.estimate import Estimate

KINDS = {
    "cross-validation": "streamproc.studies.cross_validation:CrossValidation",
    "altitude-resolution": "streamproc.studies.altitude:AltitudeResolution",
    "detectability": "streamproc.studies.detectability:Detectability",
    "live-detection": "streamproc.studies.live:LiveDetection",
    "wave-packets": "streamproc.studies.packets:WavePackets",
    "projector-accuracy": "streamproc.studies.projectors:ProjectorAccuracy",
    "airglow-faults": "streamproc.studies.airglow:AirglowFaults",
    "scores": "streamproc.studies.scores:Scores",
    "diffuse-surface": "streamproc.studies.diffuse_surface:DiffuseSurfaceStudy",
}

Result: TypeAlias = dict[str, Any]
"""What a trial measured: numbers and arrays, by name."""

Row: TypeAlias = dict[str, Any]
"""A line of the table. Each `Estimate` is a figure, and anything else is a label."""

# Scenes of different study seeds never coincide, nor do they meet the small seeds that demos use.
_SCENES_PER_SEED = 10**7


class Repeats(Section):
    repeats: PositiveInt = 1
    """The number of seeded trials at each point."""


@dataclass(frozen=True)
class Trial:
    """Everything that a result depends on. Equal trials are run once, whichever points ask for them."""

    config: Config
    options: Any
    seed: int
    index: int = 0


class Study(ABC):
    """One point of a sweep. `Options` validates the `[options]` table."""

    Options: ClassVar[type[Section]] = Repeats

    def __init__(self, config: Config, options: Any, seed: int) -> None:
        self.config = config
        self.options = options
        self.seed = seed

    def scene_seed(self, index: int) -> int:
        """The same at every point, so that points are compared on the same scenes."""
        return (self.seed + 1) * _SCENES_PER_SEED + index

    def trials(self) -> list[Trial]:
        """By default `options.repeats` of them. Asking for more repeats keeps the earlier results."""
        each = self.options.model_copy(update={"repeats": 1})
        return [Trial(self.config, each, self.scene_seed(i), i) for i in range(self.options.repeats)]

    @staticmethod
    @abstractmethod
    def run(trial: Trial) -> Result:
        """Perhaps on another machine. The same trial must always give the same result."""

    def summarise(self, results: Sequence[dict[str, Array]]) -> list[Row]:
        """From the results, in the order of `trials`. By default the mean of every single number."""
        names = [
            name for name, value in results[0].items() if all(name in r for r in results) and not value.ndim
        ]
        return [{name: Estimate.of_mean([result[name] for result in results]) for name in names}]

    def keep(self, results: Sequence[dict[str, Array]], stem: Path) -> None:  # noqa: B027
        """Write pictures or other files of this point, with names that begin with `stem`."""
