"""A camera that circles a glowing ball, sent with only pyzmq and msgpack.

streamproc run turntable --once &
python examples/plain_sender.py tcp://127.0.0.1:5555
"""

import math
import struct
import sys
import time

import msgpack
import zmq

FRAMES, PIXELS, FOCAL_PX, DISTANCE = 24, 48, 100.0, 5.0
BALL_CENTRE, BALL_RADIUS = (0.3, -0.2, 0.1), 0.5
CENTRE_PX = (PIXELS - 1) / 2


def camera_at(angle):
    """The rows of R are the camera's right, down and forward, in the world."""
    cos, sin = math.cos(angle), math.sin(angle)
    return {
        "model": "pinhole",
        "K": [[FOCAL_PX, 0, CENTRE_PX], [0, FOCAL_PX, CENTRE_PX], [0, 0, 1]],
        "R": [[-sin, cos, 0], [0, 0, -1], [-cos, -sin, 0]],
        "position": [DISTANCE * cos, DISTANCE * sin, 0],
    }


def photograph(camera):
    """Stands in for a detector: each pixel is the length of its ray inside the ball."""
    offset = [ball - eye for ball, eye in zip(BALL_CENTRE, camera["position"], strict=True)]
    ball = [dot(row, offset) for row in camera["R"]]
    for row in range(PIXELS):
        for column in range(PIXELS):
            ray = (column - CENTRE_PX, row - CENTRE_PX, FOCAL_PX)
            miss_squared = dot(ball, ball) - dot(ball, ray) ** 2 / dot(ray, ray)
            yield 2 * math.sqrt(max(BALL_RADIUS**2 - miss_squared, 0))


def dot(a, b):
    return sum(x * y for x, y in zip(a, b, strict=True))


def send(socket, kind, fields, *buffers):
    socket.send_multipart([kind.encode(), msgpack.packb({"v": 1, "kind": kind, **fields}), *buffers])


def main(endpoint):
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.bind(endpoint)
        socket.recv()  # The daemon's subscription. A frame sent before it would go nowhere.
        pass_id = f"ball-{int(time.time())}"
        for seq in range(FRAMES):
            camera = camera_at(2.4 * seq)
            frame = {
                "pass_id": pass_id,
                "sensor": "camera",
                "seq": seq,
                "time_ns": time.time_ns(),
                "exposure_s": 0.1,
                "camera": camera,
                "image": {"dtype": "<f4", "shape": [PIXELS, PIXELS], "part": 0},
                "calibrated": True,
            }
            send(socket, "frame", frame, struct.pack(f"<{PIXELS**2}f", *photograph(camera)))
        send(socket, "end", {"pass_id": pass_id, "frames": {"camera": FRAMES}})
        socket.close(linger=10_000)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5555")
