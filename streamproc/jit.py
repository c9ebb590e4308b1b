"""Compiled kernels and the threads that run them.

Kernels release the GIL and are split by hand into parts that own disjoint outputs. Results then do not
depend on the number of threads, and idle threads sleep instead of spinning.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted

from streamproc.arrays import Array
from streamproc.errors import InputError
from streamproc.kernel_cache import KernelCache
from streamproc.kernel_compiler import KernelCompiler

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

# Reordering sums is allowed, assuming that there is no NaN or infinity is not.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    """Compile on first use and cache the machine code on disk."""
    compiled = _compiled(function, nogil=True)
    # A closure's values are in no file, and neither is code typed at a prompt.
    if is_jitted(compiled) and not function.__closure__ and Path(function.__code__.co_filename).is_file():
        compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """A function that only kernels call, and that makes no array. Counting no references, it is cheap."""
    return cast(Function, _compiled(function, no_cpython_wrapper=True, _nrt=False))


def inlined(function: Function) -> Function:
    """A small helper of kernels, copied into each caller."""
    return cast(Function, _compiled(function, inline="always"))


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"fastmath": _FAST_MATH, "error_model": "numpy", "pipeline_class": KernelCompiler}
    compiled = numba.njit(no_cfunc_wrapper=True, **options)(function)
    if is_jitted(compiled):
        # Otherwise a function is compiled again for each constant that a kernel passes to it.
        typed = compiled.get_call_template
        compiled.get_call_template = lambda given, named: typed(
            tuple(map(numba.types.unliteral, given)), named
        )
    return compiled


def for_kernels(array: Array) -> Array:
    """As C-contiguous float32, copied only if need be. Kernels take a read-only array as another type."""
    if type(array) is np.ndarray and array.dtype == np.float32 and array.flags.carray:
        return array
    return np.require(np.asarray(array), np.float32, ["C", "A", "W"])


@cache
def thread_count() -> int:
    """`STREAMPROC_THREADS`, or else the cores that this process may use."""
    if wanted := os.environ.get("STREAMPROC_THREADS"):
        if not wanted.isdecimal() or int(wanted) < 1:
            raise InputError(f"STREAMPROC_THREADS must be a positive whole number, not {wanted!r}")
        return int(wanted)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(thread_count() - 1, 1), thread_name_prefix="streamproc-kernel")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_background(work: Callable[[], Result]) -> Callable[[], Result]:
    """Offer work to the kernel threads. Asking for its result does it on the spot, if none has begun it."""
    future: Future[Result] = _pool().submit(work) if thread_count() > 1 else Future()
    return cache(lambda: work() if future.cancel() else future.result())


def in_parts(function: Callable[..., None], *arguments: Any) -> None:
    """Call `function(part, parts, *arguments)` for each of as many parts as there are threads."""
    parts = thread_count()
    others = [_pool().submit(function, part, parts, *arguments) for part in range(1, parts)]
    try:
        function(0, parts, *arguments)
        # Only work that has begun is waited for, so parts may share out more, and busy threads delay nothing.
        for part in range(parts - 1, 0, -1):
            if others[part - 1].cancel():
                function(part, parts, *arguments)
    finally:
        errors = [other.exception() for other in others if not other.cancel()]
    for error in filter(None, errors):
        raise error


def map_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`map`, with each item on whichever kernel thread is free."""
    if len(items) < 2:
        return [function(item) for item in items]
    results, waiting = dict[int, Result](), list(enumerate(items))
    turns = iter(waiting)

    def share(part: int, parts: int) -> None:
        try:
            for index, item in turns:
                results[index] = function(item)
        finally:
            # After an error, the others begin nothing more.
            waiting.clear()

    in_parts(share)
    return [results[index] for index in range(len(items))]
