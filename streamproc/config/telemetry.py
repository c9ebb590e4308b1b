"""`[telemetry]`: how a platform's poses become the cameras of its frames."""

from typing import Annotated

from pydantic import Field, PositiveFloat

from streamproc.config.section import Section

Arcseconds = Annotated[float, Field(ge=-1, le=1)]


class TelemetryConfig(Section):
    max_gap_s: PositiveFloat = 15.0
    ut1_minus_utc_s: float = Field(0.0, ge=-1, le=1)
    polar_motion_arcsec: tuple[Arcseconds, Arcseconds] = (0.0, 0.0)
