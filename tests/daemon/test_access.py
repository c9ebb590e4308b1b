"""CurveZMQ: a wrong key gets nothing in or out."""

import stat

import pytest
from structlog.testing import capture_logs

from station import TOY, Listener, Station, fetch, frame, nonzero, toy_config, until, whole_pass
from streamproc.daemon.access import Access
from streamproc.errors import InputError
from streamproc.transport.keys import make_keys
from streamproc.transport.publisher import Publisher


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("daemon", "sensor", "subscriber", "stranger"):
        make_keys(folder / name)
    return folder


def test_only_listed_keys_get_anything_in_or_out(tmp_path, keys):
    def pair(own, daemon="daemon"):
        return keys / f"{own}.key_secret", keys / f"{daemon}.key"

    access = (
        f"access={{key='{keys}/daemon.key_secret', sensors=['{keys}/sensor.key'], "
        f"subscribers=['{keys}/subscriber.key']}}"
    )
    with Station(tmp_path, keys) as station, capture_logs() as log:
        # No key, an unknown key, a key from the other list, and the right key for another daemon.
        wrong = [(), pair("stranger"), pair("subscriber"), pair("sensor", "stranger")]
        sensors = [Publisher("tcp://127.0.0.1:*", *each) for each in wrong]
        inputs = [each.endpoint for each in (station.sensor, *sensors)]
        station.overrides.append(f"daemon.inputs={inputs}")
        station.start_thread(*TOY, access)
        wrong = [(), pair("stranger"), pair("sensor"), pair("subscriber", "stranger")]
        listeners = [Listener(station.endpoint, *each) for each in wrong]
        for sensor, listener in zip(sensors, listeners, strict=True):
            station.callback(sensor.close, 0)
            station.callback(listener.close)

        until(lambda: {each["input"] for each in log if each["event"] == "handshake failed"} == {*inputs[1:]})
        until(
            lambda: len({(each["cause"], each["key"]) for each in log if each["event"] == "key refused"}) == 4
        )
        for sensor in sensors:
            sensor.send(frame(0, "intruder"))
        assert station.run(*whole_pass(3)).complete
        for _ in range(2):
            assert nonzero(station.listener.next("status").counts) == {"used": 3}
        assert not any(listener.socket.poll(0) for listener in listeners)


@pytest.mark.parametrize(("settings", "status"), [((), 404), (("viewer.passes=100",), 200)])
def test_with_keys_the_page_hands_out_products_only_if_told_to(tmp_path, keys, settings, status):
    (tmp_path / "earlier").mkdir()
    (tmp_path / "earlier" / "summary.json").write_text("{}")
    access = f"access={{key='{keys}/daemon.key_secret', sensors=['{keys}/sensor.key']}}"
    with Station(tmp_path, keys) as station:
        station.start_thread(*TOY, "viewer.enabled=true", access, *settings, listen=False)
        assert fetch(f"{station.daemon.url}page/passes/earlier/files/summary.json")[0] == status
        assert ("earlier" in fetch(f"{station.daemon.url}page/passes")[1]) == (status == 200)


def test_a_secret_is_private_and_never_overwritten(keys):
    before = (keys / "daemon.key_secret").read_text()
    assert stat.S_IMODE((keys / "daemon.key_secret").stat().st_mode) == 0o600
    assert "secret-key" not in (keys / "daemon.key").read_text()
    with pytest.raises(InputError, match="never overwritten"):
        make_keys(keys / "daemon")
    assert (keys / "daemon.key_secret").read_text() == before


@pytest.mark.parametrize(
    ("access", "cause"),
    [
        ("sensors=['KEYS']", "without key"),
        ("key='KEYS/daemon.key_secret'", "sensors must list"),
        ("key='KEYS/daemon.key', sensors=['KEYS']", "no secret key"),
        ("key='KEYS/daemon.key_secret', sensors=['KEYS/absent.key']", "cannot read"),
        (f"key='{__file__}', sensors=['KEYS']", "not a key file"),
    ],
)
def test_mistakes_in_access_are_named(keys, access, cause):
    with pytest.raises(InputError, match=cause):
        Access(toy_config("access={" + access.replace("KEYS", str(keys)) + "}").access)
