"""`[telemetry]`: how a platform's poses become the cameras of its frames."""

from typing import Annotated

from pydantic import Field, PositiveFloat

from streamproc.config.section import Section

Arcseconds = Annotated[float, Field(ge=-1, le=1)]


class TelemetryConfig(Section):
    max_gap_s: PositiveFloat = 15.0
    """A frame between poses that are further apart than this is not used."""
    ut1_minus_utc_s: float = Field(0.0, ge=-1, le=1)
    """From IERS Bulletin A. Each 0.1 s moves the map up to 47 m east or west."""
    polar_motion_arcsec: tuple[Arcseconds, Arcseconds] = (0.0, 0.0)
    """The pole's x and y, from the same bulletin. Leaving them out costs up to 20 m."""
