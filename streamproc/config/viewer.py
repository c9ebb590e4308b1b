"""`[viewer]`: the HTTP server."""

from pydantic import Field, NonNegativeInt, PositiveFloat

from streamproc.config.section import Section


class ViewerConfig(Section):
    enabled: bool = True
    """Whether to serve the page."""
    host: str = Field("127.0.0.1", min_length=1)
    """The address to listen on. `/healthz` and `/metrics` share it and the port."""
    port: int = Field(8750, ge=0, le=65535)
    """0 takes any free port. If the default is busy, a free one is used and logged. A busy port that you set
    stops `run`, but not `demo`."""
    allowed_hosts: tuple[str, ...] = ()
    """Further host names under which the page may be asked for, such as a proxy's."""
    stale_after_s: PositiveFloat = 5.0
    """The page calls its pictures stale after this long. Set it above the time between your frames."""
    passes: NonNegativeInt = 100
    """How many of the newest stored passes can be opened and downloaded. 0 serves no files. With
    `access.key` none is served unless you set this, because the page has no login."""
