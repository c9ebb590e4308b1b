"""What the speed benchmarks share. Memory is read from /proc, so they need Linux."""

import logging
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import structlog

from streamproc import Processor

structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.ERROR))


def peak_mb(pid="self"):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def _measured(function, *arguments):
    return function(*arguments), peak_mb()


def in_new_process(function, *arguments):
    """The function's result, and the peak resident megabytes of a process that did nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, function, *arguments).result()


def reconstruct(config, messages):
    """The last results, which are the volume and the summary."""
    processor = Processor(config, rolling=False)
    return [result for message in messages for result in processor.process(message)][-2:]
