"""Sharing work among the kernel threads."""

from streamproc import jit


def test_work_that_is_shared_out_may_share_out_more(monkeypatch):
    monkeypatch.setattr(jit, "thread_count", lambda: 2)
    tables = jit.map_threads(lambda row: jit.map_threads(lambda col: row * col, range(3)), range(4))
    assert tables == [[0, 0, 0], [0, 1, 2], [0, 2, 4], [0, 3, 6]]
