import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from structlog.testing import capture_logs

from flying import MOUNT, START_NS, astropy_turn, flown
from streamproc.cli.check_source import describe_source
from streamproc.config.load import load_config
from streamproc.config.telemetry import TelemetryConfig
from streamproc.errors import InputError
from streamproc.geometry.pose_history import PoseHistory
from streamproc.wire.inbound import Frame, Pose


def at_ns(seconds):
    return START_NS + round(seconds * 1e9)


def pose(seconds, frame="j2000", position=None, body=None, sign=1, **fields):
    flown_position, _, flown_body = flown(seconds)
    return Pose(
        time_ns=at_ns(seconds),
        frame=frame,
        position=(flown_position if position is None else np.array(position, float)).tolist(),
        quaternion=dict(
            zip("xyzw", (sign * (flown_body if body is None else body).as_quat()).tolist(), strict=True)
        ),
        **fields,
    )


def frame(seconds, mount=MOUNT, **camera):
    camera = {"model": "pinhole", "K": [[9, 0, 1], [0, 9, 1], [0, 0, 1]], "mount": mount.tolist()} | camera
    return Frame(
        pass_id="p",
        sensor="s",
        seq=0,
        time_ns=at_ns(seconds),
        exposure_s=1,
        camera=camera,
        image=np.ones((3, 3)),
    )


def history(poses, looks_down=True, **settings):
    made = PoseHistory(TelemetryConfig(**settings), looks_down)
    for each in poses:
        made.add(each)
    return made


def misses(camera, seconds, turn):
    """In metres: of the position, and of the axes at 340 km."""
    position, _, body = flown(seconds)
    axes = np.array(camera.R) - MOUNT @ (turn @ body.as_matrix()).T
    return np.linalg.norm(camera.position - turn @ position), 340e3 * np.abs(axes).max()


@pytest.mark.parametrize("name", ["j2000", "teme"])
def test_the_camera_is_where_astropy_puts_it(name):
    (turn,), settings = astropy_turn(name, at_ns(4.3))
    poses = [pose(0, name), pose(14, name, sign=-1)]
    assert max(misses(history(poses, **settings).place(frame(4.3)).camera, 4.3, turn)) < 1
    # UT1 was 0.11 s behind UTC.
    assert 30 < max(misses(history(poses).place(frame(4.3)).camera, 4.3, turn)) < 70


def test_earth_fixed_poses_and_mixed_ones_give_the_same():
    (first, middle, last), settings = astropy_turn("j2000", [at_ns(0), at_ns(4.3), at_ns(14)])
    fixed = [
        pose(s, "ecef", turn @ flown(s)[0], Rotation.from_matrix(turn) * flown(s)[2], velocity=(7.6, 0, 0))
        for s, turn in ((0, first), (14, last))
    ]
    for poses in (fixed, [pose(0), fixed[1]]):
        assert max(misses(history(poses, **settings).place(frame(4.3)).camera, 4.3, middle)) < 1


def test_an_aircraft_s_turn_follows_its_velocities_if_they_fit():
    def banked(seconds, unit):
        cos, sin = np.cos(0.05 * seconds), np.sin(0.05 * seconds)
        return pose(
            seconds, "ecef", (6.39e6, 4e3 * cos, 4e3 * sin), velocity=(0, -200 * sin * unit, 200 * cos * unit)
        )

    for unit, radius_m in ((1, 4e3), (1e-3, 4e3 * np.cos(0.1))):
        position = history([banked(-2, unit), banked(2, unit)], False).place(frame(0)).camera.position
        assert position == pytest.approx((6.39e6, radius_m, 0), abs=0.3)


def test_order_repeats_and_signs_change_nothing_and_a_wild_time_is_ignored():
    plain = history(pose(s) for s in range(5))
    wild = pose(0).model_copy(update={"time_ns": 2**62})
    muddled = history([wild, *(pose(s, sign=(-1) ** s) for s in (3, 0, 4, 2, 2, 1, 0))])
    restored = history([])
    restored.restore(json.loads(json.dumps(muddled.state())))
    for other in (muddled, restored):
        for seconds in (0, 1.5, 2, 3.9):
            got, wanted = (each.place(frame(seconds)).camera for each in (other, plain))
            np.testing.assert_allclose([got.position, *got.R], [wanted.position, *wanted.R], atol=1e-9)
        assert other.place(frame(4.5)) is None


def test_a_frame_waits_until_no_pose_can_come():
    poses = history([])
    assert poses.place(frame(1.5)) is None and "none has come" in poses.why_not(at_ns(1.5))
    poses.add(pose(1))
    assert poses.place(frame(1.5)) is None and "last is 0.5 s before" in poses.why_not(at_ns(1.5))
    assert poses.place(frame(0.5)) is None
    poses.add(pose(2))
    assert poses.place(frame(1.5, model="fisheye", distortion=[0.1, 0, 0, 0])).camera.model == "fisheye"
    poses.add(pose(20))
    with pytest.raises(InputError, match=r"18.0 s apart, above telemetry.max_gap_s"):
        poses.place(frame(10))
    with pytest.raises(InputError, match=r"first is 18.0 s after.*clock_offset_s"):
        poses.place(frame(-17))


def test_another_flight_over_the_same_times_does_not_use_the_first_one_s_poses():
    poses = history(pose(s) for s in range(5))
    poses.add(pose(0, position=flown(900)[0], body=flown(900)[2]))
    assert poses.place(frame(0.5)) is None and len(poses) == 1


def test_a_glitch_is_not_interpolated():
    for glitch, cause in [
        ({"position": (0, 0, 0)}, "jump by 6798 km"),
        ({"body": Rotation.identity()}, "turn by"),
    ]:
        with pytest.raises(InputError, match=cause):
            history([pose(0), pose(1, **glitch)]).place(frame(0.01))


def test_the_history_is_bounded():
    poses, one = history([]), pose(0)
    for step in range(20_100):
        poses.add(one.model_copy(update={"time_ns": step}))
    assert len(poses) == 20_000 and poses.state()[0][0] == 100


def said(poses, mount=MOUNT):
    """The first rejection or the warnings. A misread quaternion may look down for a minute by chance."""
    made = history(poses[:10])
    with capture_logs() as logs:
        for each in poses[10:]:
            made.add(each)
            try:
                made.place(frame((each.time_ns - START_NS) / 1e9 - 0.5, mount))
            except InputError as error:
                return str(error)
    return str(logs)


@pytest.mark.parametrize("start", [0, 1500, 4000])
def test_the_usual_slips_are_named(start):
    def poses(change):
        return [pose(s, **change(*flown(s))) for s in range(start, start + 500, 10)]

    right = poses(lambda *_: {})
    assert said(right) == "[]"
    assert "kilometres" in said(poses(lambda position, *_: {"position": position / 1e3}))
    assert "is the inverse" in said(poses(lambda *state: {"body": state[2].inv()}))
    assert "scalar last" in said(
        poses(lambda *state: {"body": Rotation.from_quat(np.roll(state[2].as_quat(), -1))})
    )
    assert "the body's +z looks down" in said(right, np.diag([1.0, -1, -1]))
    sideways = Rotation.from_euler("zx", [90, 90], degrees=True)
    turned = poses(lambda *state: {"body": state[2] * sideways})
    assert said(turned, sideways.as_matrix()) == "[]"
    assert "mount is transposed" in said(turned, sideways.as_matrix().T)


def test_check_names_the_slip_in_a_stream():
    def checked(mount=MOUNT, **changes):
        messages = [
            frame(2000.5, mount),
            *(pose(s, **{k: f(*flown(s)) for k, f in changes.items()}) for s in (2000, 2001)),
        ]
        return describe_source(messages, load_config("airglow"))

    assert "2021-09-30T01:26:40Z" in checked()[0] and "from the nadir" in checked()[1]
    for cause, arguments in [
        ("kilometres", {"position": lambda position, *_: position / 1e3}),
        ("inverse", {"body": lambda *state: state[2].inv()}),
        ("mount is wrong", {"mount": np.diag([1.0, -1, -1])}),
    ]:
        with pytest.raises(InputError, match=cause):
            checked(**arguments)
