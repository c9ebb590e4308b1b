"""Real-time tomography beside a moving camera.

The public API is the names below, `streamproc.results` and `streamproc.extend`. Everything else is private.
Each name is imported on first use, so a sender or a subscriber never loads the solvers.
"""

import importlib
from typing import TYPE_CHECKING

from streamproc.errors import InputError
from streamproc.version import __version__

__all__ = [
    "Config",
    "End",
    "Frame",
    "InputError",
    "Operator",
    "Pose",
    "Processor",
    "Sender",
    "Subscriber",
    "__version__",
    "load_config",
    "operator",
]

_HOMES = {
    "Config": "config.root",
    "End": "wire.inbound",
    "Frame": "wire.inbound",
    "Operator": "pipeline.operator",
    "Pose": "wire.inbound",
    "Processor": "pipeline.processor",
    "Sender": "client.sender",
    "Subscriber": "client.subscriber",
    "load_config": "config.load",
    "operator": "pipeline.operator",
}

if TYPE_CHECKING:
    from streamproc.client.sender import Sender
    from streamproc.client.subscriber import Subscriber
    from streamproc.config.load import load_config
    from streamproc.config.root import Config
    from streamproc.pipeline.operator import Operator, operator
    from streamproc.pipeline.processor import Processor
    from streamproc.wire.inbound import End, Frame, Pose
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
