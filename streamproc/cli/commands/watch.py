"""`streamproc watch`"""

from typing import Annotated

import typer


def watch(
    endpoint: Annotated[str, typer.Argument(metavar="EP", help="The endpoint that the daemon publishes on.")],
    once: Annotated[bool, typer.Option("--once", help="Exit after the first summary.")] = False,
) -> None:
    """Print what a daemon publishes."""
    import zmq

    from streamproc.cli.report import describe
    from streamproc.daemon.sockets import subscribe
    from streamproc.wire.codec import decode
    from streamproc.wire.outbound import OUTBOUND

    with zmq.Context() as context, subscribe(context.socket(zmq.SUB), endpoint, tuple(OUTBOUND)) as socket:
        while True:
            message = decode(socket.recv_multipart(), OUTBOUND)
            print(f"{message.kind:9} {describe(message)}", flush=True)
            if once and message.kind == "summary":
                return
