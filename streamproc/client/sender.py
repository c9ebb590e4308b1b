"""A camera's side of the wire."""

import time
from collections import Counter
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError

from streamproc.config.section import explain
from streamproc.errors import InputError
from streamproc.transport.publisher import Publisher
from streamproc.wire.inbound import End, Frame, Pose

Sent = TypeVar("Sent", Frame, Pose, End)

_FLUSH_AFTER_FAILURE_S = 2.0


class Sender:
    """Numbers frames, checks them and sends them to every daemon that connects. For one thread.

    Creating one binds `endpoint` and waits up to `wait_s` for a daemon, raising `TimeoutError` if none
    comes. With `wait_s=0` it does not wait, and frames that nobody receives are lost. A pass is named
    after the time it begins unless `pass_id` is given. A daemon that uses CurveZMQ needs `key`, your
    secret key file, and `daemon_key`, its public one.
    """

    def __init__(
        self,
        endpoint: str = "tcp://127.0.0.1:5555",
        *,
        pass_id: str | None = None,
        wait_s: float = 60.0,
        key: str | Path | None = None,
        daemon_key: str | Path | None = None,
    ) -> None:
        self._sent: Counter[str] = Counter()
        self.pass_id = _new_pass_id(pass_id)
        self._publisher = Publisher(endpoint, key, daemon_key)
        self.endpoint = self._publisher.endpoint
        self._closed = False
        try:
            if wait_s > 0 and not self._publisher.wait_for_subscriber(None if wait_s == np.inf else wait_s):
                hint = f"start one with: streamproc run CONFIG --input {self.endpoint}"
                raise TimeoutError(f"no daemon connected within {wait_s:g} s; {hint}")
        except BaseException:
            self._publisher.close(flush_s=0)
            raise

    def send(
        self,
        image: ArrayLike,
        camera: Mapping[str, Any],
        *,
        exposure_s: float,
        time_ns: int | None = None,
        sensor: str = "camera",
        calibrated: bool = False,
        **fields: Any,
    ) -> None:
        """Send one frame. The arrays are copied, so their buffers may be used again at once.

        `camera` holds `K`, `R` and `position`, as arrays or lists; its `model` is `pinhole` unless it says
        otherwise. With `mount` in place of `R` and `position`, the daemon takes those from `send_pose`.
        `time_ns` is the middle of the exposure, which by default is taken to have just ended.
        `fields` are a frame's optional ones, such as `band`, `reset` and `variance`. A frame that is not
        valid raises `InputError` and is not counted.
        """
        if time_ns is None:
            time_ns = time.time_ns() - (round(exposure_s * 5e8) if 0 < exposure_s < np.inf else 0)
        given = _plain({"exposure_s": exposure_s, "time_ns": time_ns})
        own = {"pass_id": self.pass_id, "sensor": sensor, "seq": self._sent[sensor], "calibrated": calibrated}
        if unknown := fields.keys() - (Frame.model_fields.keys() - own.keys() - {"v", "kind"}):
            raise InputError(f"frame: {min(unknown)!r} is not an optional field")
        arrays = {"image": image} | {name: fields.pop(name, None) for name in ("reset", "variance")}
        arrays = {name: _array(name, value) for name, value in arrays.items() if value is not None}
        maps = {name: _array(name, camera[name]) for name in ("latitude", "longitude") if name in camera}
        given["camera"] = (
            {"model": "pinhole"} | _plain({k: v for k, v in camera.items() if k not in maps}) | maps
        )
        frame = _checked(Frame, _plain(own | fields) | given | arrays)
        # The wire ignores what it does not know, but here that is a slip of the pen.
        if unknown := camera.keys() - type(frame.camera).model_fields.keys():
            raise InputError(
                f"frame.camera: {min(unknown)!r} is not a field of a {frame.camera.model} camera"
            )
        self._publisher.send(frame)
        self._sent[sensor] += 1

    def send_pose(
        self,
        position: ArrayLike,
        quaternion: Mapping[str, float],
        *,
        frame: str,
        time_ns: int,
        velocity: ArrayLike | None = None,
    ) -> None:
        """Send the platform's telemetry, at its own rate and in any pass or none.

        `position` and `velocity` are in metres and seconds, in `frame`: `j2000`, `teme` or `ecef`.
        `quaternion` maps `w`, `x`, `y` and `z` to Hamilton's, which turns the body's axes into that frame.
        """
        fields = {"position": position, "velocity": velocity, "quaternion": quaternion}
        self._publisher.send(_checked(Pose, _plain(fields | {"frame": frame, "time_ns": time_ns})))

    def end_pass(self, next_pass_id: str | None = None) -> None:
        """Tell the daemon that the pass is over, so that it writes the files. Later frames open another."""
        following = _new_pass_id(next_pass_id)
        if self._sent:
            self._publisher.send(End(pass_id=self.pass_id, frames=dict(self._sent)))
        self.pass_id, self._sent = following, Counter()

    def close(self) -> None:
        """End the pass, wait until everything has left, and free the endpoint."""
        if not self._closed:
            self.end_pass()
            self._closed = True
            self._publisher.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        """An error leaves the pass without its end, which marks it incomplete. Ctrl-C is no error."""
        if failure is None or not issubclass(failure, Exception):
            self.close()
        elif not self._closed:
            self._closed = True
            self._publisher.close(flush_s=_FLUSH_AFTER_FAILURE_S)


def _new_pass_id(name: str | None) -> str:
    stamp = datetime.now(UTC).strftime("%Y%m%dT%H%M%S.%fZ")
    return _checked(End, {"pass_id": stamp if name is None else name}).pass_id


def _checked(kind: type[Sent], fields: dict[str, Any]) -> Sent:
    try:
        return kind.model_validate(fields)
    except ValidationError as error:
        raise InputError(explain(error, "pose" if kind is Pose else "frame")) from None


def _array(name: str, value: Any) -> Any:
    """A masked pixel travels as NaN, which the daemon leaves out."""
    try:
        return value.astype(float).filled(np.nan) if np.ma.is_masked(value) else np.asarray(value)
    except ValueError:
        raise InputError(f"frame.{name}: must be a rectangular array of real numbers") from None


def _plain(value: Any) -> Any:
    """NumPy's arrays and scalars as lists and numbers."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
