"""Names of spectral bands."""

from collections.abc import Mapping
from typing import TypeVar

from streamproc.calibration.view import DEFAULT_BAND, View

Value = TypeVar("Value")

BACKGROUND = "background"
_ORDER = {"p12": 0, "p14": 1, "q": 2, BACKGROUND: 4}
_OTHERS = 3


def band_of(view: View) -> str:
    return view.band or DEFAULT_BAND


def in_order(bands: Mapping[str, Value]) -> dict[str, Value]:
    """The band that best shows the scene comes first, however the frames arrived."""
    return dict(sorted(bands.items(), key=lambda item: (_ORDER.get(item[0], _OTHERS), item[0])))
