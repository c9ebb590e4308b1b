"""`[viewer]`: the HTTP server."""

from pydantic import Field, NonNegativeInt, PositiveFloat

from streamproc.config.section import Section


class ViewerConfig(Section):
    enabled: bool = True
    host: str = Field("127.0.0.1", min_length=1)
    port: int = Field(8750, ge=0, le=65535)
    allowed_hosts: tuple[str, ...] = ()
    stale_after_s: PositiveFloat = 5.0
    passes: NonNegativeInt = 100
