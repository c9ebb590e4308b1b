"""The types of what a `Subscriber` yields and a `Processor` returns. Each has `to_xarray()`."""

from streamproc.wire.base import Result
from streamproc.wire.detection import Detection
from streamproc.wire.outbound import Metrics, Slice, Status, Summary, Swath, Volume
from streamproc.wire.quicklook import Quicklook

__all__ = ["Detection", "Metrics", "Quicklook", "Result", "Slice", "Status", "Summary", "Swath", "Volume"]
