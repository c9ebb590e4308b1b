"""Conditions that need an operator. They show in `status`, `/healthz`, `/metrics` and the log."""

import structlog

log = structlog.get_logger()

NAMES = ("checkpoint", "products", "recording", "retention", "stalled")


class Alarms:
    """Any thread may raise and clear them."""

    def __init__(self) -> None:
        self._causes: dict[str, str] = {}

    def active(self) -> dict[str, str]:
        return dict(sorted(self._causes.copy().items()))

    def sound(self, name: str, cause: object) -> None:
        if name not in self._causes:
            log.error("alarm raised", alarm=name, cause=str(cause))
        self._causes[name] = str(cause)

    def clear(self, name: str) -> None:
        if self._causes.pop(name, None) is not None:
            log.info("alarm cleared", alarm=name)
