"""Results in a line of text."""

from streamproc.wire.base import Message, PassMessage
from streamproc.wire.gridded import Gridded
from streamproc.wire.outbound import Counts, Metrics, Status, Summary


def describe_counts(counts: Counts) -> str:
    return ", ".join(f"{count} {name}" for name, count in counts)


def describe_summary(summary: Summary) -> str:
    state = "complete" if summary.complete else "incomplete"
    line = f"{summary.pass_id}: {state}; {describe_counts(summary.counts)}; {summary.seconds['solve']:.1f} s"
    if summary.cycles:
        line += f"; RRSE {summary.cycles[-1].rrse:.4f} after {len(summary.cycles)} cycles"
    return line


def describe(message: Message) -> str:
    if isinstance(message, Status):
        return f"{describe_counts(message.counts)}; on the {message.backend}"
    if isinstance(message, Summary):
        return describe_summary(message)
    if isinstance(message, Metrics):
        frame = f"{message.pass_id} {message.sensor} {message.seq}"
        return f"{frame}: RRSE {message.rrse:.3f}, {message.latency_s * 1e3:.0f} ms"
    shape = " × ".join(map(str, message.data.shape)) if isinstance(message, Gridded) else ""
    return f"{message.pass_id if isinstance(message, PassMessage) else ''} {shape}"
