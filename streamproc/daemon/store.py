"""The daemon's products. A disk that fails raises an alarm, and the processing goes on."""

import errno
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress

import structlog

from streamproc.config.root import Config
from streamproc.daemon.alarms import Alarms
from streamproc.storage.products import ProductWriter, array_bytes, is_product
from streamproc.wire.base import PassMessage
from streamproc.wire.outbound import Summary

log = structlog.get_logger()

_MAX_HELD_PRODUCTS = 4096
_RETRY_S = 1.0


class ProductStore:
    """While the disk is full it holds products in memory, up to `daemon.queue_mb`, and tries again."""

    def __init__(self, config: Config, alarms: Alarms) -> None:
        self.writer = ProductWriter(config.daemon.out, config)
        self._max_bytes = config.daemon.queue_mb * 1e6
        self._alarms = alarms
        self._held: deque[PassMessage] = deque()
        self._tried_s = 0.0

    def claim(self, pass_ids: Iterable[str]) -> bool:
        """Make folders for these passes; true if any is new. A failure shows when a product is written."""
        before = len(self.writer.writing)
        for pass_id in set(pass_ids) - self.writer.writing.keys():
            with suppress(OSError):
                self.writer.claim(pass_id)
        return len(self.writer.writing) > before

    def keep(self, results: Iterable[PassMessage]) -> bool:
        """True if any of the results is a product."""
        products = list(filter(is_product, results))
        self._held += products
        if products or (self._held and time.monotonic() - self._tried_s >= _RETRY_S):
            self._flush()
        return bool(products)

    def _flush(self) -> None:
        failed, self._tried_s = False, time.monotonic()
        while self._held:
            try:
                self.writer.write(self._held[0])
            except Exception as error:
                failed = True
                self._alarms.sound("products", error)
                if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT) and self._can_hold():
                    return
                self._give_up(self._held[0], error)
            self._held.popleft()
        if not failed:
            self._alarms.clear("products")

    def _can_hold(self) -> bool:
        return len(self._held) <= _MAX_HELD_PRODUCTS and sum(map(array_bytes, self._held)) <= self._max_bytes

    def _give_up(self, product: PassMessage, error: Exception) -> None:
        log.error("product lost", pass_id=product.pass_id, kind=product.kind, cause=str(error))
        if isinstance(product, Summary):
            self.writer.writing.pop(product.pass_id, None)
