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
    """How `reconstruct` and `replay` read files."""
    telemetry: TelemetryConfig = TelemetryConfig()
    """How a platform's poses become cameras."""
    calibration: CalibrationConfig = CalibrationConfig()
    """How raw reads become radiance."""
    volume: VolumeConfig = VolumeConfig()
    """The grid that is reconstructed."""
    solver: SolverConfig = SolverConfig()
    """The method, and the settings of the linear solvers."""
    window: WindowConfig = WindowConfig()
    """The views that are kept."""
    model: dict[str, Any] = Field(default_factory=dict)
    """The settings of the model that `solver.method` picks."""
    publish: PublishConfig = PublishConfig()
    """How often the rolling results are sent."""
    detection: DetectionConfig = DetectionConfig()
    """The search for waves."""
    viewer: ViewerConfig = ViewerConfig()
    """The live page."""
    daemon: DaemonConfig = DaemonConfig()
    """The daemon's endpoints, queue and waits."""
    recording: RecordingConfig = RecordingConfig()
    """The record of every message that arrives."""
    retention: RetentionConfig = RetentionConfig()
    """When old files are deleted. By default all are kept."""
    limits: LimitsConfig = LimitsConfig()
    """Messages beyond these limits are rejected, and the log names the limit."""
    access: AccessConfig = AccessConfig()
    """CurveZMQ keys. They do not guard the live page."""
    simulator: dict[str, Any] = Field(default_factory=dict)
    """The settings of the scene that `simulator.scene` picks."""

    @property
    def solves_whole_set(self) -> bool:
        """Whether the result of a pass is solved afresh from all its views when it closes."""
        if self.solver.schedule == "auto":
            return self.volume.kind == "box" or self.solver.iterations is not None
        return self.solver.schedule == "whole"
