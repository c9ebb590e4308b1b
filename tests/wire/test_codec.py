"""The codec, against messages packed by hand from the wire's description."""

import struct

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamproc.errors import InputError
from streamproc.wire.codec import check_size, decode, encode
from streamproc.wire.inbound import INBOUND, Pose

EYE = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
IMAGE = {"dtype": "<u2", "shape": [2, 3], "part": 0}
CAMERA = {"model": "pinhole", "K": EYE, "R": EYE, "position": [0, 0, -5]}
MOUNTED = {"model": "pinhole", "K": EYE, "mount": EYE}
FRAME = {"v": 1, "kind": "frame", "pass_id": "p", "sensor": "s", "seq": 0, "time_ns": 5, "exposure_s": 1}
FRAME |= {"camera": CAMERA, "image": IMAGE}
PIXELS = struct.pack("<6H", 1, 2, 3, 4, 5, 65535)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


def parts(**fields):
    return [b"frame", msgpack.packb(FRAME | fields), PIXELS]


def nested(depth):
    return [nested(depth - 1)] if depth else 0


def test_a_frame_packed_by_hand_decodes_without_a_copy():
    frame = decode(parts(), INBOUND)
    assert frame.image.tolist() == [[1, 2, 3], [4, 5, 65535]]
    assert np.shares_memory(frame.image, np.frombuffer(PIXELS, np.uint8))
    assert (frame.calibrated, frame.reset, frame.band, frame.exposure_s) == (False, None, None, 1.0)


def test_encoding_gives_the_described_parts_without_a_copy():
    frame = decode(parts(), INBOUND)
    topic, packed, pixels = encode(frame)
    assert (topic, bytes(pixels)) == (b"frame", PIXELS)
    assert msgpack.unpackb(packed).items() >= FRAME.items()
    assert np.shares_memory(frame.image, np.asarray(pixels))


@pytest.mark.parametrize("dtype", ["|u1", "<i2", ">u2", ">i4", "<u8", "<f2", ">f4", "<f8", "|b1"])
def test_any_layout_of_any_real_type_arrives_as_its_values(dtype):
    image = (np.arange(24).reshape(4, 6) % 5).astype(dtype).T[::2]
    sent = decode(parts(), INBOUND).model_copy(update={"image": image})
    assert decode(encode(sent), INBOUND).image.tolist() == image.tolist()


def test_whole_numbers_may_come_as_floats():
    image = IMAGE | {"shape": [2.0, 3.0], "part": 0.0}
    frame = decode(parts(v=1.0, seq=3.0, time_ns=1710417600123 * 1e6, image=image), INBOUND)
    assert (frame.seq, frame.image.shape) == (3, (2, 3)) and abs(frame.time_ns - 1710417600123 * 10**6) < 256


@pytest.mark.parametrize(
    ("fields", "values"),
    [
        ({"order": "F"}, [[1, 3, 5], [2, 4, 65535]]),
        ({"layout": "column-major"}, [[1, 3, 5], [2, 4, 65535]]),
        ({"fortran_order": True, "strides": [2, 4]}, [[1, 3, 5], [2, 4, 65535]]),
        ({"order": "C", "stride": [3, 1], "offset": 0, "compression": None}, [[1, 2, 3], [4, 5, 65535]]),
        ({"dtype": "u2", "endian": "big"}, [[256, 512, 768], [1024, 1280, 65535]]),
    ],
)
def test_fields_that_say_how_the_bytes_lie_are_followed(fields, values):
    assert decode(parts(image=IMAGE | fields), INBOUND).image.tolist() == values


def test_a_mount_stands_in_for_the_pose_but_never_overrides_one():
    assert decode(parts(camera=MOUNTED), INBOUND).camera.mount[2] == (0, 0, 1)
    assert decode(parts(camera=CAMERA | {"mount": "tripod"}), INBOUND).camera.position == (0, 0, -5)


def test_a_pose_names_its_frame_and_its_quaternion_s_scalar():
    def pose(**fields):
        given = {"v": 1, "kind": "pose", "time_ns": 5, "frame": "teme", "position": [7e6, 0, 0]}
        given["quaternion"] = {"w": 0.6, "x": 0, "y": 0.8, "z": 0}
        return decode([b"pose", msgpack.packb(given | fields)], {"pose": Pose})

    assert (pose().quaternion.y, pose().velocity) == (0.8, None)
    for fields, cause in [
        ({"quaternion": [1, 0, 0, 0]}, "which is the scalar"),
        ({"quaternion": dict.fromkeys("wxyz", 0)}, "length is 0"),
        ({"frame": "eci"}, "'j2000', 'teme' or 'ecef'"),
        ({"position": [1e300, 0, 0]}, "out of range"),
    ]:
        with pytest.raises(InputError, match=cause):
            pose(**fields)


def test_unknown_fields_are_ignored_whatever_they_hold():
    extras = {"note": {1: b"\xff"}, "array": {"dtype": "O", "shape": -1, "part": 9}, "deep": nested(31)}
    assert decode(parts(**extras, camera=CAMERA | {"lens": "wide"}), INBOUND).seq == 0


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        ([b"frame"], "1 part"),
        ([b"fram\xff", b"\x80"], "unknown topic"),
        ([b"frame", b"\xc1"], "not valid msgpack"),
        ([b"frame", b"\x80\x80"], "not valid msgpack"),
        ([b"frame", b"\xdd\xff\xff\xff\xff"], "not valid msgpack"),
        ([b"frame", b"\x90"], "not a msgpack map"),
        ([b"frame", b"\x91" * 100_000 + b"\x00"], "nested more than 32"),
        (parts(deep=nested(32)), "nested more than 32"),
        (parts(v=2), "v must be 1"),
        (parts(v=True), "v must be 1"),
        (parts(kind="end"), "kind must equal"),
        *((parts(pass_id=name), "pass_id") for name in ("", "..", "a/b", "a\n", "_a", "a" * 65, "é", 7)),
        (parts(sensor="<b>"), "sensor"),
        *((parts(seq=seq), "seq") for seq in (-1, 1.5, True, 2**63, None)),
        (parts(time_ns=1.5), "time_ns.*the float 1.5"),
        (parts(time_ns=float(np.float32(1.7e18))), "time_ns.*32-bit"),
        (parts(time_ns=1e300), "time_ns"),
        (parts(camera=MOUNTED | {"position": [0, 0, 0]}), "mount alone, or both R and position"),
        (parts(camera=MOUNTED | {"mount": [[1, 0, 0], [0, 1, 0], [0, 0, -1]]}), "mount: is not a rotation"),
        (parts(camera=MOUNTED | {"model": "fisheye", "distortion": [0] * 5}), "has 4 numbers"),
        (parts(image=IMAGE | {"order": "zigzag"}), "image: order = 'zigzag'"),
        (parts(image=IMAGE | {"order": "F", "fortran_order": False}), "fortran_order"),
        (parts(image=IMAGE | {"byteOrder": "big"}), "byteOrder"),
        (parts(image=IMAGE | {"strides": [-6, 2]}), "strides"),
        (parts(image=IMAGE | {"BZERO": 32768}), "BZERO"),
        (parts(image=IMAGE | {"scale_factor": 0.1}), "scale_factor"),
        (parts(image=IMAGE | {"compression": "zstd"}), "compression"),
        (parts(exposure_s=float("nan")), "exposure_s"),
        (parts(camera=CAMERA | {"model": "mirror"}), "camera"),
        (parts(camera=CAMERA | {"K": EYE[:2]}), "K"),
        (parts(image=[[1, 2]]), "must be an array"),
        (parts(image=IMAGE | {"dtype": "|O"}), "not a real number type"),
        (parts(image=IMAGE | {"shape": [10**9, 10**9]}), "but part 0 has 12"),
        (parts(image=IMAGE | {"shape": [-2, -3]}), "none negative"),
        (parts(image=IMAGE | {"shape": [6]}), "rows and columns"),
        (parts(image=IMAGE | {"part": -1}), "not among"),
        (parts(reset=IMAGE | {"shape": [3, 2]}), "reset has the shape"),
    ],
)
def test_a_malformed_message_is_refused_with_its_cause(message, cause):
    with pytest.raises(InputError, match=cause):
        decode(message, INBOUND)


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        ([b""] * 65, "65 parts"),
        ([b"", bytes(300_000)], "the map"),
        ([b"", b"", bytes(10**6 + 1)], "message_mb"),
    ],
)
def test_sizes_are_limited(message, cause):
    with pytest.raises(InputError, match=cause):
        check_size(message, 1)


def decodes_or_is_refused(message):
    try:
        frame = decode(message, INBOUND)
    except InputError as error:
        assert 0 < len(str(error)) < 1500
    else:
        assert encode(decode(encode(frame), INBOUND))[1] == encode(frame)[1]


SCALARS = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text("ab<é\0")
    | st.binary()
)
VALUES = st.recursive(
    SCALARS | st.sampled_from([IMAGE, EYE]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from([*IMAGE, 1]), inner),
    max_leaves=5,
)


@seeded
@given(st.sampled_from([*INBOUND["frame"].model_fields, *CAMERA, *IMAGE, "distortion"]), VALUES)
def test_any_value_in_any_field_decodes_or_is_refused(key, value):
    decodes_or_is_refused(
        parts(**{"camera": CAMERA | {key: value}, "image": IMAGE | {key: value}, key: value})
    )


def test_any_damage_to_the_map_decodes_or_is_refused():
    random, (topic, packed, pixels) = np.random.default_rng(0), parts()
    for _ in range(3000):
        damaged = bytearray(packed)
        start = random.integers(len(packed))
        damaged[start : start + random.integers(3)] = random.bytes(random.integers(4))
        decodes_or_is_refused([topic, bytes(damaged), pixels])
