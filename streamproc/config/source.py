"""`[source]`: how images on disk become frames."""

from typing import Literal

from streamproc.config.section import Section


class SourceConfig(Section):
    channel: Literal["red", "green", "blue", "sum", "each"] = "sum"
