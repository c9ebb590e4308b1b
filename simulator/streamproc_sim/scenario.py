"""What `simulate` and `demo` ask of a scene."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any, ClassVar

from streamproc.config.root import Config
from streamproc.config.section import Section
from streamproc.plugins import resolve
from streamproc.wire.inbound import End, Frame, Pose

SCENES = {
    "airglow": "streamproc_sim.airglow.scenario:Airglow",
    "turntable": "streamproc_sim.turntable:Turntable",
    "clouds": "streamproc_sim.clouds.scenario:Clouds",
    "occlusion": "streamproc_sim.opaque.occlusion:Occlusion",
    "lightcurve": "streamproc_sim.opaque.lightcurve:Lightcurve",
    "diffuse-surface": "streamproc_sim.diffuse_surface.scenario:DiffuseSurface",
}


class Scenario(ABC):
    """A seeded scene and the sensors that look at it. `Settings` validates the `[simulator]` table."""

    Settings: ClassVar[type[Section]] = Section
    default_steps: int
    frames_per_step = 1
    endless = False
    pose_latency_s = 0.0

    def __init__(self, config: Config, seed: int) -> None:
        options = dict(config.simulator)
        scene = str(options.pop("scene", "scene")).rpartition(":")[2]
        self.config = config
        self.seed = seed
        self.pass_id = str(options.pop("pass_id", f"{scene}-{seed}"))
        self.settings: Any = self.Settings.parse(options, "simulator")

    @abstractmethod
    def frames(self, step: int) -> list[Frame]:
        """What the sensors send at one time step. The same step always gives the same frames."""

    @abstractmethod
    def score(self, folder: Path) -> dict[str, float | None]:
        """How close the products in a pass's folder are to the truth."""

    @abstractmethod
    def draw(self, folder: Path, picture: Path) -> None:
        """Save a picture of the truth, one frame and the reconstruction."""

    def bench_frame(self, step: int, sensor: str = "camera", **fields: Any) -> Frame:
        """The frame of a scene with one sensor, which takes ten a second."""
        return Frame(
            pass_id=self.pass_id, sensor=sensor, seq=step, time_ns=step * 10**8, exposure_s=0.1, **fields
        )

    def messages(self, steps: int | None) -> Iterator[Frame | Pose | End]:
        """A whole pass, which never ends if `steps` is None."""
        sent: Counter[str] = Counter()
        for step in count() if steps is None else range(steps):
            for frame in self.frames(step):
                sent[frame.sensor] += 1
                yield frame
        yield End(pass_id=self.pass_id, frames=dict(sent))


def open_scenario(config: Config, seed: int) -> Scenario:
    name = str(config.simulator.get("scene", "airglow" if config.volume.kind == "track" else "turntable"))
    scenario = resolve("simulator.scene", name, SCENES, Scenario)  # type: ignore[type-abstract]
    return scenario(config.model_copy(update={"simulator": config.simulator | {"scene": name}}), seed)
