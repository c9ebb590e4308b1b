"""CCSDS orbit and attitude ephemeris messages (OEM and AEM), in their keyword = value form."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from streamproc.arrays import Array
from streamproc.config.source import SourceConfig
from streamproc.datasets.ephemeris import Series
from streamproc.datasets.listing import HEAD_BYTES
from streamproc.datasets.pose_columns import FRAME_WORDS
from streamproc.errors import InputError
from streamproc.textfile import parse_number, parse_time_ns, read_text
from streamproc.textfile.times import SCALE_WORDS
from streamproc.textfile.titles import key_of

_VERSION = re.compile(r"(?i)CCSDS_([OA]EM)_VERS")
_BODY = re.compile(r"SC_BODY|BODY|INSTRUMENT|SENSOR|CAMERA|STARTRACKER")


@dataclass
class _Segment:
    """The keywords that hold for some lines of data, and those lines by number."""

    path: Path
    line: int
    keywords: dict[str, str]
    records: dict[int, list[str]] = field(default_factory=dict)

    def error(self, cause: object, line: int | None = None) -> InputError:
        return InputError(f"{self.path}, line {line or self.line}: {cause}")

    def word(self, keyword: str, default: str | None = None) -> str:
        if not (value := self.keywords.get(keyword) or default):
            raise self.error(f"{keyword} is missing")
        return value

    def frame(self, keyword: str, known: tuple[str, ...]) -> str:
        word = key_of(self.word(keyword)).removesuffix("rotating")
        frame = (
            "ecef"
            if word.startswith("itrf")
            else FRAME_WORDS.get(word.rstrip("123") if "icrf" in word else word)
        )
        if frame not in known:
            raise self.error(
                f"{keyword} is {self.word(keyword)}; it can be EME2000, GCRF, ICRF, TEME or ITRF"
            )
        return frame

    def read(self, count: int) -> tuple[Array, Array, tuple[int, int]]:
        """TAI, the first numbers of each line, and the span that may be used."""
        scale = SCALE_WORDS.get(key_of(self.word("TIME_SYSTEM")))
        if scale not in ("utc", "gps", "tai", "tt"):
            raise self.error(f"TIME_SYSTEM is {self.word('TIME_SYSTEM')}; it can be UTC, GPS, TAI or TT")
        times_ns, values, line = [], [], self.line
        try:
            first, last = (
                parse_time_ns(text, scale=scale, as_tai=True) if text else limit
                for end, limit in (("START", -(2**63)), ("STOP", 2**63 - 1))
                for text in [
                    self.keywords.get(f"USEABLE_{end}_TIME") or self.keywords.get(f"USABLE_{end}_TIME")
                ]
            )
            for line, (epoch, *words) in self.records.items():  # noqa: B007
                if len(words) < count:
                    raise InputError(f"expected a time and {count} numbers, found {len(words)}")
                times_ns.append(parse_time_ns(epoch, scale=scale, as_tai=True))
                values.append([parse_number(word) for word in words[:count]])
        except InputError as error:
            raise self.error(error, line) from None
        return np.array(times_ns), np.array(values), (first, last)


def is_ephemeris(path: Path) -> bool:
    try:
        return bool(_VERSION.search(read_text(path, HEAD_BYTES)))
    except InputError:
        return False


def read_ephemeris(path: Path, settings: SourceConfig) -> list[Series]:
    """One series for each segment, as nothing is interpolated from one to the next."""
    text = read_text(path)
    if text.lstrip().startswith("<"):
        raise InputError(f"{path} is XML; export the message in its keyword = value form (KVN)")
    segments = [each for each in _segments(path, text) if each.records]
    if not segments:
        raise InputError(f"{path} has no data after a META_START and META_STOP")
    return [
        _attitudes(each, settings) if "CCSDS_AEM_VERS" in each.keywords else _orbit(each) for each in segments
    ]


def _segments(path: Path, text: str) -> Iterator[_Segment]:
    header: dict[str, str] = {}
    segment, in_covariance = None, False
    for line, content in enumerate(text.upper().split("\n"), 1):
        words = content.split()
        if not words or words[0].startswith(("COMMENT", "#")):
            continue
        if words[0] == "META_START":
            if segment:
                yield segment
            segment = _Segment(path, line, dict(header))
        elif words[0] in ("COVARIANCE_START", "COVARIANCE_STOP"):
            in_covariance = words[0] == "COVARIANCE_START"
        elif in_covariance or words[0] in ("META_STOP", "DATA_START", "DATA_STOP"):
            continue
        elif "=" in content:
            keyword, _, value = content.partition("=")
            (segment.keywords if segment else header)[keyword.strip()] = value.strip()
        elif segment:
            segment.records[line] = words
    if segment:
        yield segment


def _orbit(segment: _Segment) -> Series:
    if (centre := segment.word("CENTER_NAME")) != "EARTH":
        raise segment.error(f"CENTER_NAME is {centre}, not EARTH")
    frame = segment.frame("REF_FRAME", ("j2000", "teme", "ecef"))
    times_ns, states_km, usable_ns = segment.read(6)
    if np.linalg.norm(states_km[0, :3]) > 1e6:
        raise segment.error(
            "the positions are probably metres; an OEM's are kilometres", min(segment.records)
        )
    return Series.of(segment.path, frame, times_ns, states_km * 1e3, usable_ns)


def _attitudes(segment: _Segment, settings: SourceConfig) -> Series:
    from scipy.spatial.transform import Rotation

    # Version 2 fixes the direction and the order, which version 1 must state.
    fixed: Mapping[str, str] = {"ATTITUDE_DIR": "A2B", "QUATERNION_TYPE": "LAST"}
    if segment.word("CCSDS_AEM_VERS").startswith("1"):
        fixed = (
            {"QUATERNION_TYPE": settings.quaternion.removeprefix("scalar-").upper()}
            if settings.quaternion
            else {}
        )

    def one_of(keyword: str, *choices: str) -> str:
        if (value := segment.word(keyword, fixed.get(keyword))) not in choices:
            raise segment.error(f"{keyword} is {value}, not {' or '.join(choices)}")
        return value

    body_is_a = bool(_BODY.match(segment.word("REF_FRAME_A")))
    if not body_is_a and not _BODY.match(segment.word("REF_FRAME_B")):
        raise segment.error("neither REF_FRAME_A nor REF_FRAME_B is the spacecraft's, such as SC_BODY_1")
    frame = segment.frame("REF_FRAME_B" if body_is_a else "REF_FRAME_A", ("j2000", "teme", "ecef", "lvlh"))
    kind = segment.word("ATTITUDE_TYPE").partition("/")[0]
    if kind == "QUATERNION":
        times_ns, values, usable_ns = segment.read(4)
        if (wrong := np.abs(np.linalg.norm(values, axis=1) - 1) > 0.02).any():
            raise segment.error("the quaternion's length is not 1", list(segment.records)[wrong.argmax()])
        turns = Rotation.from_quat(values, scalar_first=one_of("QUATERNION_TYPE", "FIRST", "LAST") == "FIRST")
    elif kind == "EULER_ANGLE":
        sequence = segment.word("EULER_ROT_SEQ").translate(str.maketrans("123", "XYZ"))
        if not re.fullmatch(r"([XYZ])(?!\1)([XYZ])(?!\2)[XYZ]", sequence):
            raise segment.error(f"EULER_ROT_SEQ is {sequence}, not three axes such as 321 or ZYX")
        times_ns, values, usable_ns = segment.read(3)
        turns = Rotation.from_euler(sequence, values, degrees=True)
    else:
        raise segment.error(f"ATTITUDE_TYPE is {kind}, not QUATERNION or EULER_ANGLE")
    # The turn that carries A's axes onto B's takes a vector's parts in B to its parts in A.
    if body_is_a != (one_of("ATTITUDE_DIR", "A2B", "B2A") == "B2A"):
        turns = turns.inv()
    return Series.of(segment.path, frame, times_ns, turns.as_matrix(), usable_ns)
