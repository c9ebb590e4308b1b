"""Sharing work among the kernel threads."""

import threading

import pytest

from streamproc import jit


def test_work_that_is_shared_out_may_share_out_more(monkeypatch):
    monkeypatch.setattr(jit, "thread_count", lambda: 2)
    tables = jit.map_threads(lambda row: jit.map_threads(lambda col: row * col, range(3)), range(4))
    assert tables == [[0, 0, 0], [0, 1, 2], [0, 2, 4], [0, 3, 6]]


def test_work_is_done_once_and_waits_for_no_busy_thread(monkeypatch):
    monkeypatch.setattr(jit, "thread_count", lambda: 2)
    is_over, done = threading.Event(), []
    busy = [jit.in_background(lambda: is_over.wait(60)) for _ in range(jit._pool()._max_workers)]
    later = jit.in_background(lambda: done.append("later") or 7)
    jit.in_parts(lambda part, parts: done.append(part))
    assert later() == later() == 7
    is_over.set()
    assert all(each() for each in busy)
    assert done == [0, 1, "later"]


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_in_any_part_is_raised_when_no_part_is_still_at_work(monkeypatch, failing):
    monkeypatch.setattr(jit, "thread_count", lambda: 2)
    both_began, ended = threading.Barrier(2), []

    def work(part, parts):
        both_began.wait(60)
        if part == failing:
            raise KeyError(part)
        threading.Event().wait(0.02)
        ended.append(part)

    with pytest.raises(KeyError):
        jit.in_parts(work)
    assert ended == [1 - failing]
