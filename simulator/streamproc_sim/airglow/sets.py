"""Named sets of airglow settings, which `simulator.include` asks for."""

from collections.abc import Iterable
from functools import reduce
from typing import Any

from streamproc.config.tables import merged
from streamproc.errors import suggestion

# A set is a table of `[simulator]` keys, or a list of other sets.
SETS: dict[str, dict[str, Any] | list[str]] = {
    "realistic": {
        "steps": 260,
        "rough_clouds": {"cover": 0.6},
        "detector": {"field_of_view_deg": 84, "period_s": 1.1, "raw": False},
    },
    "flat": {"faults": {"flat_smooth": 0.015, "flat_pixels": 0.01, "flat_lines": 0.005}},
    "offset": {"faults": {"offset": 0.02}},
    "vignetting": {"faults": {"vignetting": 0.05}},
    "slant-removed": {"faults": {"slant_removed": True}},
    "array": {"faults": {"array": {"cover": 0.29, "glint": 5}}},
    "dark-array": {"faults": {"array": {"cover": 0.29}}},
    "fast-array": {"faults": {"array": {"cover": 0.29, "glint": 5, "duration_s": 20, "every_s": 70}}},
    "early-array": {"faults": {"array": {"cover": 0.29, "glint": 5, "start_s": -150, "duration_s": 300}}},
    "glare": {"faults": {"glare": {"brightness": 1}}},
    "stray-light": {"faults": {"stray_light": {"brightness": 0.5}}},
    "hits": {"faults": {"hits": 0.01}},
    "flicker": {"faults": {"flicker": 0.01}},
    "twilight": {"faults": {"twilight": {"brightness": 1.2}}},
    "dawn": {"faults": {"twilight": {"brightness": 100, "rise_s": 15}, "saturation": 50}},
    "yaw": {"pointing": {"yaw_deg": 2.6}},
    "yaw-drift": {"pointing": {"yaw_drift_deg_min": 0.1}},
    "misalignment": {"pointing": {"misalignment_deg": 0.2}},
    "jitter": {"pointing": {"jitter_deg": 0.1}},
    "moonlight": {"moonlight": 4},
    "varying-level": {"level_ratio": 4},
    "iss-attitude": {"orbit": {"attitude_deg": [7, 0, 4]}},
    "fisheye": {
        "detector": {"lens": "fisheye", "field_of_view_deg": 120, "distortion": [-0.03, 0.004, 0, 0]}
    },
    "poses": {"poses": {"enabled": True}},
    "instrument": ["flat", "vignetting", "slant-removed", "array", "hits", "flicker", "yaw", "jitter"],
    "dark-flight": [
        "realistic",
        "instrument",
        "offset",
        "glare",
        "stray-light",
        "yaw-drift",
        "misalignment",
        "varying-level",
        "iss-attitude",
    ],
    "flight": ["dark-flight", "moonlight", "twilight"],
}


def combined(names: Iterable[str]) -> dict[str, Any]:
    """Lay the named sets over one another, the last on top."""
    return reduce(merged, map(_table, names), dict[str, Any]())


def _table(name: str) -> dict[str, Any]:
    if name not in SETS:
        raise ValueError(f"include: {name!r} is no set ({', '.join(SETS)}).{suggestion(name, SETS)}")
    members = SETS[name]
    return members if isinstance(members, dict) else combined(members)
