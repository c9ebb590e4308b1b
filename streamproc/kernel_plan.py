"""Compiling on every core when the kernel cache is empty.

A model's warm-up compiles one kernel after another, as it comes to them. `kernel_plan.json` lists them with
their arguments' types, so that other processes can start from the far end and leave their work in the cache.
Nothing waits for those, and a list that is out of date only makes a first start slower.
"""

import gc
import json
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from numba import types

from streamproc.jit import thread_count

PLANS = Path(__file__).with_suffix(".json")
_MAX_PROCESSES = 4
_LONGEST_S = 300

Job = tuple[Any, tuple[Any, ...]]
"""A kernel and the types of its arguments."""


def plan_name(volume_kind: str, method: str) -> str:
    return f"{method} on a {volume_kind}"


def described(kind: Any) -> Any:
    """A Numba type as JSON."""
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}" + ("" if kind.mutable else " readonly")
    if isinstance(kind, types.BaseNamedTuple):
        named = kind.instance_class
        return {f"{named.__module__}:{named.__qualname__}": [described(each) for each in kind]}
    return [described(each) for each in kind] if isinstance(kind, types.BaseTuple) else str(kind)


def rebuilt(description: Any) -> Any:
    """The inverse of `described`."""
    if isinstance(description, dict):
        ((named, fields),) = description.items()
        return types.BaseTuple.from_types([rebuilt(each) for each in fields], resolve_name(named))
    if isinstance(description, list):
        return types.BaseTuple.from_types([rebuilt(each) for each in description])
    name, *array = description.split()
    scalar = getattr(types, "boolean" if name == "bool" else name)
    return types.Array(scalar, int(array[0]), array[1], readonly=len(array) > 2) if array else scalar


@contextmanager
def compiling_ahead(name: str) -> Iterator[None]:
    """While the body runs, have the plan's kernels that are not in the cache compiled on the other cores."""
    jobs = _missing(name)
    if len(jobs) < 2:
        yield
        return
    collects, children = gc.isenabled(), []
    # The compiler makes millions of objects, and collecting as it goes takes a tenth of its time.
    gc.disable()
    try:
        count = min(thread_count(), _MAX_PROCESSES) - 1 if sys.platform == "linux" else 0
        with suppress(OSError):
            for index in range(count):
                children.append(_fork(jobs[::-1][index::count]))
        yield
    finally:
        for child in children:
            # A program that ignores SIGCHLD has none to wait for.
            with suppress(ChildProcessError):
                if os.waitpid(child, os.WNOHANG)[0] == 0:
                    os.kill(child, signal.SIGKILL)
                    os.waitpid(child, 0)
        if collects:
            gc.enable()


def _missing(name: str) -> list[Job]:
    jobs = []
    for kernel_name, arguments in json.loads(PLANS.read_text()).get(name, ()):
        with suppress(ImportError, AttributeError):  # renamed since, or not compiled at all
            kernel, signature = resolve_name(kernel_name), tuple(map(rebuilt, arguments))
            if signature not in kernel.overloads and not kernel._cache.holds(signature, kernel.targetctx):
                jobs.append((kernel, signature))
    return jobs


def _fork(jobs: Sequence[Job]) -> int:
    """A copy of this process has everything imported already, which is a fifth of its work."""
    jobs[0][0].targetctx.refresh()
    with warnings.catch_warnings():
        # Another thread's lock may stall the child, but nothing depends on the child.
        warnings.simplefilter("ignore", DeprecationWarning)
        if child := os.fork():
            return child
    try:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM):
            signal.signal(number, signal.SIG_DFL)
        signal.set_wakeup_fd(-1)
        signal.alarm(_LONGEST_S)
        # It must hold none of its parent's locks, sockets and pipes, should it outlive it.
        nowhere = os.open(os.devnull, os.O_RDWR)
        for descriptor in {int(each.name) for each in Path("/proc/self/fd").iterdir()} - {nowhere}:
            os.dup2(nowhere, descriptor)
        for kernel, signature in jobs:
            with suppress(Exception):
                kernel.compile(signature)
    finally:
        os._exit(0)
