import threading
from types import SimpleNamespace

import pytest

from station import frame, toy_config
from streamproc import Processor
from streamproc.models.layers import pacing
from streamproc.models.layers.pacing import Paced
from toy_models import Sum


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
    work = Paced((1 / 0 for _ in range(1)), expected_s=[60])
    work.wait(1)
    with pytest.raises(ZeroDivisionError):
        work.finish()


def test_interrupted_steps_do_not_pass_for_finished(monkeypatch):
    def steps():
        raise KeyboardInterrupt
        yield

    monkeypatch.setattr(pacing, "thread_count", lambda: 1)
    work = Paced(steps(), expected_s=[60])
    with pytest.raises(KeyboardInterrupt):
        work.wait(1)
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


def test_waits_are_even_and_a_stage_that_overruns_is_made_up_for_by_all_later_ones(monkeypatch):
    """Two stages are expected to take 40 s each, and the first takes 50 s."""
    clock = SimpleNamespace(now_s=0)
    monkeypatch.setattr(pacing, "thread_count", lambda: 1)
    monkeypatch.setattr(pacing, "time", SimpleNamespace(monotonic=lambda: clock.now_s))

    def steps():
        for clock.now_s in range(1, 91):
            yield

    work, waits_s = Paced(steps(), lambda: int(clock.now_s >= 50), [40, 40]), []
    for left in range(10, 0, -1):
        before_s = clock.now_s
        work.wait(1 / left)
        waits_s.append(clock.now_s - before_s)
    assert clock.now_s == 90 and 8 <= min(waits_s) <= max(waits_s) <= 11
    assert work.finish() == [50, 40]


def test_a_model_keeps_pace_after_the_last_sensor_or_as_often_without_it(monkeypatch):
    events = []
    monkeypatch.setattr(Sum, "slice", lambda _: events.append("-"))
    monkeypatch.setattr(Sum, "keep_pace", lambda _: events.append("|"))
    processor = Processor(toy_config("publish.slice_every=1"))
    for seq, sensors in enumerate(["abc"] * 3 + ["ab"] * 3):
        for sensor in sensors:
            events.append(sensor)
            processor.process(frame(seq, sensor=sensor))
    # What follows the first step, in which the sensors become known. A dash is a slice.
    assert "".join(events).endswith("|a-bc|a-bc|a-ba|b-ab|")
