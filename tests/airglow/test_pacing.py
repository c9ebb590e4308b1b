import threading

import pytest

from streamproc.models.layers import pacing
from streamproc.models.layers.pacing import Paced


@pytest.fixture(params=[1, 2], autouse=True)
def threads(request, monkeypatch):
    monkeypatch.setattr(pacing, "thread_count", lambda: request.param)
    return request.param


def test_steps_run_unasked_only_if_there_is_a_thread_for_them(threads):
    ran = threading.Event()
    work = Paced(ran.set() for _ in range(1))
    assert ran.wait(60 if threads > 1 else 0) == (threads > 1)
    work.finish()
    assert ran.is_set()


def test_an_error_comes_at_the_finish_however_early_it_happened():
    work = Paced(1 / 0 for _ in range(1))
    work.wait(60)
    with pytest.raises(ZeroDivisionError):
        work.finish()


def test_interrupted_steps_do_not_pass_for_finished(monkeypatch):
    def steps():
        raise KeyboardInterrupt
        yield

    monkeypatch.setattr(pacing, "thread_count", lambda: 1)
    work = Paced(steps())
    with pytest.raises(KeyboardInterrupt):
        work.wait(60)
    with pytest.raises(RuntimeError, match="interrupted"):
        work.finish()


@pytest.mark.parametrize("is_cancelled", [True, False])
def test_endless_work_stops_when_it_is_cancelled_or_dropped(is_cancelled):
    before = set(threading.enumerate())
    work = Paced(iter(lambda: None, 0))
    started = [each for each in set(threading.enumerate()) - before if each.name == "solve"]
    if is_cancelled:
        work.cancel()
    else:
        del work
    for thread in started:
        thread.join(60)
    assert not any(thread.is_alive() for thread in started)
