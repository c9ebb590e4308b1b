"""Subscribers that come late, stall, or lose their link."""

import json
import select
import socket
import subprocess
import threading
from contextlib import ExitStack, suppress
from itertools import islice

import numpy as np
import pytest
import xarray
import zmq

from station import PATIENCE_S, TOY, Station, fetch, frame, read_swath, toy_station, until, whole_pass
from streamproc import InputError, Subscriber
from streamproc.client import subscriber as subscribing
from streamproc.storage.history import ResultHistory
from streamproc.storage.mirror import Mirror
from streamproc.transport.keys import make_keys
from streamproc.wire.catch_up import FINAL_TOPICS, Request, unpack_result
from streamproc.wire.samples import sample_messages
from support import SMALL_AIRGLOW, read_summary, simulated, started
from toy_models import ROWS

SAMPLES = {message.kind: message for message in sample_messages()}


class Tunnel(ExitStack):
    """Passes connections on to a loopback endpoint. After `cut`, those there are go silent but stay open."""

    def __init__(self, endpoint):
        super().__init__()
        self._server = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.endpoint = f"tcp://127.0.0.1:{self._server.getsockname()[1]}"
        self._port, self._pairs, self.is_up, self._over = int(endpoint.rpartition(":")[2]), {}, True, False
        thread = threading.Thread(target=self._relay)
        thread.start()
        self.callback(thread.join)
        self.callback(setattr, self, "_over", True)

    def cut(self):
        self.is_up, self._pairs = False, {}

    def _relay(self):
        with ExitStack() as sockets:
            while not self._over:
                pairs = self._pairs
                for ready in select.select([self._server, *pairs], [], [], 0.05)[0]:
                    if ready is self._server:
                        near = sockets.enter_context(ready.accept()[0])
                        try:
                            far = sockets.enter_context(socket.create_connection(("127.0.0.1", self._port)))
                            pairs |= {near: far, far: near} if self.is_up else near.close() or {}
                        except OSError:
                            near.close()
                    elif ready in pairs:
                        with suppress(OSError):
                            if data := ready.recv(65536):
                                pairs[ready].sendall(data)
                                continue
                        del pairs[other := pairs.pop(ready)]
                        ready.close(), other.close()


def places_of(subscriber, count):
    return [(each.kind, getattr(each, "first_row", None)) for each in islice(subscriber, count)]


def test_every_final_result_comes_once_and_in_order_across_restarts_of_both_ends(tmp_path):
    messages, topics = whole_pass(18), ["swath", "volume", "summary"]
    with Station(tmp_path) as station:
        station.start_thread(*TOY, *ROWS, "publish.volume_every=0").settle(*messages[:11])
        with Subscriber(station.endpoint, topics=topics, since=0, timeout_s=PATIENCE_S) as first:
            got = places_of(first, 1)
        with Subscriber(station.endpoint, topics=topics, since=first.place, timeout_s=PATIENCE_S) as second:
            got += places_of(second, 1)
            station.stop()
            station.renew_sensor()
            station.start_thread(*TOY, *ROWS, "publish.volume_every=0").send(
                *messages[11:], *whole_pass(1, "b")
            )
            got += places_of(second, 8)
        # A subscriber to every topic sees none of the answers to others: it would fail to decode them.
        station.listener.next("summary", lambda summary: summary.pass_id == "b")
    closing = [("volume", None), ("summary", None)]
    assert got == [*(("swath", row) for row in (0, 4, 8, 12, 16)), *closing, ("swath", 0), *closing]
    assert (second.gaps, second.missed) == (0, 0)


def test_catching_up_obeys_the_keys_and_names_what_it_cannot_do(tmp_path):
    for name in ("daemon", "sensor", "subscriber"):
        make_keys(tmp_path / name)
    access = f"access={{key='{tmp_path}/daemon.key_secret', sensors=['{tmp_path}/sensor.key'], "
    access += f"subscribers=['{tmp_path}/subscriber.key']}}"

    def subscriber(name, since=0):
        keys = {"key": tmp_path / f"{name}.key_secret", "daemon_key": tmp_path / "daemon.key"}
        return Subscriber(station.endpoint, topics="summary", since=since, timeout_s=PATIENCE_S, **keys)

    with toy_station(tmp_path / "out", access, keys=tmp_path) as station, subscriber("sensor") as stranger:
        station.run(*whole_pass(2))
        with subscriber("subscriber") as listed, subscriber("subscriber", 2**62) as early:
            assert listed.receive().complete
            with pytest.raises(InputError, match="later than any"):
                early.receive()
        stranger.timeout_s = 0.2
        with pytest.raises(TimeoutError):
            stranger.receive()


def fetched(history, since=0, max_bytes=300_000):
    """The results after a place, as a subscriber puts them together, and whether it saw a gap."""
    catch_up, gaps = subscribing._CatchUp(since, FINAL_TOPICS), 0
    with zmq.Context.instance().socket(zmq.SUB) as unconnected:
        catch_up.ask(unconnected)
        while (page := history.read(Request.of(catch_up.topic)._replace(max_bytes=max_bytes))).pieces:
            assert sum(len(piece.data) for piece in page.pieces) <= max_bytes
            gaps += catch_up.take([catch_up.topic, page.packed()], unconnected)
    return [unpack_result(packed) for _, packed in catch_up.ready], gaps


def test_the_history_serves_large_results_in_pieces_keeps_its_size_and_tells_of_gaps(tmp_path):
    noise = np.random.default_rng(0).integers(0, 256, (4, 1, 1500, 1000), np.uint8)
    volumes = [SAMPLES["volume"].model_copy(update={"data": each, "final": True}) for each in noise]
    history = ResultHistory(tmp_path / "history", max_mb=4)
    history.append(volumes[:1])
    first = history.newest
    assert fetched(history) == ([], 0), "a result is served only once no restart can take it back"
    for volume in volumes[1:]:
        history.append([volume])
    history.commit()
    results, gaps = fetched(history, first)
    np.testing.assert_array_equal([each.data for each in results], noise[2:])
    assert gaps == 1 and (tmp_path / "history").stat().st_size < 4e6
    last = history.newest
    history.append([SAMPLES["summary"]])
    history.open(last)
    assert fetched(history, last) == ([], 0)
    history.close()


def test_a_damaged_history_is_begun_afresh_and_the_gap_is_told(tmp_path):
    (tmp_path / "history").write_bytes(b"not a database" * 100)
    history = ResultHistory(tmp_path / "history", max_mb=1)
    history.open()
    history.append([SAMPLES["summary"]])
    history.commit()
    assert fetched(history, since=5) == ([SAMPLES["summary"]], 1)
    history.close()


def test_a_mirror_that_dies_after_writing_a_result_does_not_have_it_twice(tmp_path, monkeypatch):
    with Mirror(tmp_path, FINAL_TOPICS) as mirror:
        mirror.write(SAMPLES["detection"], 1)
        monkeypatch.setattr(mirror, "_save", lambda: None)
        mirror.write(SAMPLES["detection"], 2)
    with Mirror(tmp_path, FINAL_TOPICS) as mirror:
        assert mirror.place == 1
        mirror.write(SAMPLES["detection"], 2)
    assert len((tmp_path / "orbit-17" / "detections.jsonl").read_text().splitlines()) == 2
    with pytest.raises(InputError, match="give these topics"), Mirror(tmp_path, ["summary"]):
        pass


def test_a_subscriber_connects_anew_when_the_daemons_host_vanishes(tmp_path, monkeypatch):
    monkeypatch.setattr(subscribing, "_QUIET_S", 0.1)
    monkeypatch.setattr(subscribing, "_PATIENCE_S", 0.1)
    with toy_station(tmp_path) as station, Tunnel(station.endpoint) as tunnel:
        station.run(*whole_pass(1))
        with Subscriber(tunnel.endpoint, topics="slice", timeout_s=PATIENCE_S) as subscriber:
            assert subscriber.receive().pass_id == "a"
            tunnel.cut()
            tunnel.is_up = True
            station.run(*whole_pass(1, "b"))
            assert "b" in (each.pass_id for each in subscriber)


@pytest.mark.slow
def test_what_a_stalled_subscriber_loses_is_counted_at_both_ends(tmp_path):
    wide = ("solver.method=toy_models:Wide", "publish.slice_every=1", "recording.enabled=false")
    with toy_station(tmp_path, *wide) as station:
        station.run(*whole_pass(1, "first"))
        with Subscriber(station.endpoint, topics=["slice", "metrics"], timeout_s=PATIENCE_S) as subscriber:
            subscriber.receive()
            for seq in range(900):
                station.send(frame(seq))
                station.listener.next("slice")
                station.listener.heard.clear()
            assert "streamproc_subscriber_stalls_total 0" not in fetch(station.daemon.url + "metrics")[1]
            received, sent, subscriber.timeout_s = [], 900, 0.5
            while len(received) < 2 or getattr(received[-2], "seq", 0) < 900:
                try:
                    received.append(subscriber.receive())
                except TimeoutError:
                    station.send(frame(sent))
                    sent += 1
    assert 0 < subscriber.missed == 2 * (received[-2].seq + 1) - len(received)


@pytest.mark.slow
def test_a_mirror_that_is_cut_off_for_a_third_of_a_pass_with_a_crash_in_between_ends_equal(tmp_path):
    track = (
        *SMALL_AIRGLOW,
        *TOY[1:],
        "simulator.detector={pixels=32, period_s=4.0}",
        "simulator.bands=['p12', 'p14']",
        "solver.method=shift-and-add",
        "daemon.max_wait_s=1000",
    )
    scenario = simulated("airglow", *track)[1]
    messages, copy = list(scenario.messages(150)), tmp_path / "copy" / scenario.pass_id
    with Station(tmp_path / "out") as station, Tunnel(station.endpoint) as tunnel:
        watch = "watch", tunnel.endpoint, "--mirror", copy.parent, "--once", "--timeout", PATIENCE_S
        watch += tuple(word for topic in FINAL_TOPICS for word in ("--topic", topic))
        station.start_process(*track, preset="airglow")
        with started(*watch, stdout=subprocess.DEVNULL):
            station.settle(*messages[:120])
            until((copy / "swath.nc").exists)
        with started(*watch, stdout=subprocess.PIPE) as watcher:
            station.settle(*messages[120:150])
            assert json.loads(watcher.stdout.readline())["kind"] in FINAL_TOPICS
            tunnel.cut()
            station.settle(*messages[150:200])
            station.kill()
            station.start_process(*track, preset="airglow").settle(*messages[200:250])
            tunnel.is_up = True
            assert station.run(*messages[250:]).complete
            watcher.communicate(timeout=PATIENCE_S)
            assert watcher.returncode == 0
    original = station.out / scenario.pass_id
    for name in ("swath.nc", "volume.nc"):
        xarray.testing.assert_equal(read_swath(copy, name), read_swath(original, name))
    assert (copy / "detections.jsonl").read_text() == (original / "detections.jsonl").read_text()
    assert read_summary(copy) == read_summary(original)
    swath, small = read_swath(original), read_swath(copy, "quicklook.nc")
    assert (abs(small["radiance"] - swath["radiance"]) / swath["radiance_uncertainty"]).max() < 1 / 3
