"""The whole configuration."""

from typing import Any

from pydantic import Field

from streamproc.config.access import AccessConfig
from streamproc.config.calibration import CalibrationConfig
from streamproc.config.daemon import DaemonConfig
from streamproc.config.detection import DetectionConfig
from streamproc.config.limits import LimitsConfig
from streamproc.config.publish import PublishConfig
from streamproc.config.recording import RecordingConfig, RetentionConfig
from streamproc.config.section import Section
from streamproc.config.solver import SolverConfig, WindowConfig
from streamproc.config.source import SourceConfig
from streamproc.config.telemetry import TelemetryConfig
from streamproc.config.viewer import ViewerConfig
from streamproc.config.volume import VolumeConfig


class Config(Section):
    """`model` and `simulator` are checked by the model and the scene that they belong to."""

    source: SourceConfig = SourceConfig()
    telemetry: TelemetryConfig = TelemetryConfig()
    calibration: CalibrationConfig = CalibrationConfig()
    volume: VolumeConfig = VolumeConfig()
    solver: SolverConfig = SolverConfig()
    window: WindowConfig = WindowConfig()
    model: dict[str, Any] = Field(default_factory=dict)
    publish: PublishConfig = PublishConfig()
    detection: DetectionConfig = DetectionConfig()
    viewer: ViewerConfig = ViewerConfig()
    daemon: DaemonConfig = DaemonConfig()
    recording: RecordingConfig = RecordingConfig()
    retention: RetentionConfig = RetentionConfig()
    limits: LimitsConfig = LimitsConfig()
    access: AccessConfig = AccessConfig()
    simulator: dict[str, Any] = Field(default_factory=dict)

    @property
    def solves_whole_set(self) -> bool:
        """Whether the result of a pass is solved afresh from all its views when it closes."""
        if self.solver.schedule == "auto":
            return self.volume.kind == "box" or self.solver.iterations is not None
        return self.solver.schedule == "whole"
