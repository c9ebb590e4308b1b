"""`[access]`: the daemon's CurveZMQ key and who may talk to it."""

from pathlib import Path
from typing import Self

from pydantic import model_validator

from streamproc.config.section import Section


class AccessConfig(Section):
    key: Path | None = None
    """The daemon's secret key. With it, every ZeroMQ socket is encrypted."""
    sensors: tuple[Path, ...] = ()
    """Public keys, or folders of them, that may send frames."""
    subscribers: tuple[Path, ...] = ()
    """Public keys, or folders of them, that may receive results."""

    @model_validator(mode="after")
    def _lists_need_a_key(self) -> Self:
        if self.key is None and (self.sensors or self.subscribers):
            raise ValueError("sensors and subscribers restrict nobody without key")
        if self.key is not None and not self.sensors:
            raise ValueError("with a key, sensors must list the public keys that may send frames")
        return self
