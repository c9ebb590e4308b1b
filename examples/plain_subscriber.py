"""Prints a daemon's results until a pass closes, with only pyzmq and msgpack.

python examples/plain_subscriber.py tcp://127.0.0.1:5556
"""

import struct
import sys

import msgpack
import zmq

STRUCT_CODES = {"f4": "f", "f8": "d", "u1": "B", "i2": "h"}


def values_of(array, buffers):
    """An array's map says which buffer holds it. With NumPy this is `np.frombuffer(buffer, dtype)`."""
    order, code = array["dtype"][0].replace("|", "="), STRUCT_CODES[array["dtype"][1:]]
    return [value for (value,) in struct.iter_unpack(order + code, buffers[array["part"]])]


def main(endpoint):
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.connect(endpoint)
        socket.subscribe("")
        while True:
            topic, packed, *buffers = socket.recv_multipart()
            message = msgpack.unpackb(packed)
            if topic == b"status":
                print("status:", message["counts"], flush=True)
            elif topic == b"metrics":
                print(f"frame {message['seq']}: RRSE {message['rrse']:.3f}", flush=True)
            elif topic == b"slice":
                seen = [value for value in values_of(message["data"], buffers) if value == value]
                print(f"slice {message['data']['shape']}: peak {max(seen, default=0):.3g}", flush=True)
            elif topic == b"summary":
                print(f"pass {message['pass_id']} closed with {message['counts']['used']} frames used")
                return


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5556")
