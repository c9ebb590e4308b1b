"""The cheap first half of the pipeline: decoding and counting. The daemon runs it on its event loop."""

from collections.abc import Sequence

import structlog

from streamproc.config.root import Config
from streamproc.errors import InputError
from streamproc.pipeline.admission.ledger import Ledger
from streamproc.pipeline.admission.pass_state import AdmittedFrame
from streamproc.wire.codec import Part, check_size, decode, named_pass
from streamproc.wire.inbound import INBOUND, End, Frame

log = structlog.get_logger()


class Intake:
    """Both methods return a ticket for a frame that is to be solved, and count and log what is refused."""

    def __init__(self, config: Config) -> None:
        self.ledger = Ledger(config)
        self._message_mb = config.limits.message_mb

    def receive(self, parts: Sequence[Part], arrived_ns: int = 0) -> AdmittedFrame | None:
        try:
            check_size(parts, self._message_mb)
            message = decode(parts, INBOUND)
        except Exception as error:  # whatever a message does to the decoder, it must not stop the stream
            self.ledger.malformed(arrived_ns, named_pass(parts))
            log.warning("message rejected", cause=str(error))
            return None
        return self.admit(message, arrived_ns)

    def admit(self, message: Frame | End, arrived_ns: int = 0) -> AdmittedFrame | None:
        if isinstance(message, End):
            self.ledger.announce(message, arrived_ns)
            return None
        try:
            return self.ledger.arrive(message, arrived_ns)
        except InputError as error:
            log_frame("frame rejected", message, str(error))
            return None


def log_frame(event: str, frame: Frame, cause: str) -> None:
    log.warning(event, pass_id=frame.pass_id, sensor=frame.sensor, seq=frame.seq, cause=cause)
