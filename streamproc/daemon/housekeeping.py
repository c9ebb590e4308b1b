"""Applying `[retention]` while the daemon runs."""

import asyncio

from streamproc.config.root import Config
from streamproc.daemon.alarms import Alarms
from streamproc.daemon.recorder import recordings_folder
from streamproc.daemon.recovery import Recovery
from streamproc.pipeline.admission.ledger import Ledger
from streamproc.storage.retention import prune_products, prune_recordings

_PERIOD_S = 10.0


async def keep_house(config: Config, ledger: Ledger, recovery: Recovery | None, alarms: Alarms) -> None:
    def prune() -> None:
        if recovery:
            prune_recordings(recordings_folder(config), config.retention, recovery.needed_since_ns)
        prune_products(config.daemon.out, config.retention, [each.pass_id for each in ledger.accounts()])

    while config.retention.model_fields_set:
        try:
            await asyncio.to_thread(prune)
        except OSError as error:
            alarms.sound("retention", error)
        else:
            alarms.clear("retention")
        await asyncio.sleep(_PERIOD_S)
