"""Recording without solving, for `record`."""

import asyncio
import contextlib
from collections.abc import Mapping
from pathlib import Path

import structlog
import zmq.asyncio

from streamproc.config.root import Config
from streamproc.daemon.access import Access
from streamproc.daemon.health import Alarms
from streamproc.daemon.inlet import Inlet
from streamproc.daemon.recorder import Recorder
from streamproc.pipeline.admission.intake import Intake
from streamproc.pipeline.admission.pose_wait import AdmittedFrame

log = structlog.get_logger()

_POLL_S = 0.1


async def record_inputs(
    config: Config,
    folder: Path,
    once: bool,
    stop: asyncio.Event,
    attachments: Mapping[str, bytes] | None = None,
) -> Recorder:
    """Record until `stop` is set or, with `once`, a pass has closed. Passes close as in the daemon."""
    access, intake = Access(config.access), Intake(config)
    ledger = intake.ledger

    def deliver(frames: list[AdmittedFrame]) -> None:
        for admitted in frames:
            intake.settle(admitted, "used")

    with contextlib.ExitStack() as stack:
        context = zmq.asyncio.Context()
        stack.callback(context.destroy)
        stack.enter_context(access.enforced(context))
        recorder = stack.enter_context(Recorder(folder, config, Alarms(), attachments or {}))
        inlet = Inlet(config, intake, recorder, deliver)
        links = inlet.connect(context, access)
        log.info("ready", inputs=config.daemon.inputs, folder=str(folder))
        async with asyncio.TaskGroup() as tasks:
            listening = [tasks.create_task(link.listen()) for link in links]
            while not stop.is_set():
                await asyncio.sleep(_POLL_S)
                intake.expire(inlet.now_ns())
                while key := ledger.finished():
                    counts, _ = ledger.close(key)
                    log.info("pass recorded", pass_id=key.pass_id, frames=counts.used, lost=counts.lost)
                    if not ledger.open_passes():
                        recorder.rotate()
                    if once:
                        stop.set()
            for task in listening:
                task.cancel()
    return recorder
