"""The keys of a study's TOML file."""

from typing import Any

from pydantic import Field, NonNegativeInt

from streamproc.config.section import Section


class Size(Section):
    set: dict[str, Any] = Field(default_factory=dict)
    options: dict[str, Any] = Field(default_factory=dict)
    sweep: dict[str, Any] = Field(default_factory=dict)


class Plot(Section):
    x: str | None = None
    y: tuple[str, ...] = ()
    panels: str | None = None
    log: tuple[str, ...] = ()


class StudyFile(Size):
    kind: str
    description: str = ""
    config: str | None = None
    seed: NonNegativeInt = 0
    sizes: dict[str, Size] = Field(default_factory=dict)
    baseline: dict[str, Any] = Field(default_factory=dict)
    plot: Plot = Plot()
