import asyncio
from itertools import islice

import numpy as np
import pytest

from showing import boxed, detection, metrics, publishing, status
from streamproc import InputError, Subscriber, results
from streamproc.wire.samples import sample_messages
from support import free_endpoint

RESULTS = [each for each in sample_messages() if isinstance(each, results.Result)]


def test_results_arrive_typed():
    topics = [each.kind for each in RESULTS]
    with publishing(*RESULTS) as endpoint, Subscriber(endpoint, topics=topics, timeout_s=60) as subscriber:
        received = list(islice(subscriber, len(RESULTS)))
    assert {type(each).__name__ for each in received} == set(results.__all__) - {"Result"}
    for sent, result in zip(RESULTS, received, strict=True):
        assert result.to_xarray().identical(sent.to_xarray())


async def test_the_async_form_filters_topics_and_survives_cancelling():
    with publishing(status(), boxed([[1, 2]]), metrics(), boxed([[3, 4]])) as endpoint:
        async with Subscriber(endpoint, topics=["slice"]) as subscriber, asyncio.timeout(60):
            waiting = asyncio.ensure_future(subscriber.receive_async())
            await asyncio.sleep(0)
            waiting.cancel()
            seen = []
            async for result in subscriber:
                result.data[0, 0] += 10
                seen.append(result.data.tolist())
                if len(seen) == 2:
                    subscriber.close()
    assert seen == [[[11, 2]], [[13, 4]]]


def test_newer_topics_and_bad_messages_are_skipped(caplog):
    messages = [b"status2", b"\x80"], [b"status", b"\xc1"], status(used=3)
    with publishing(*messages) as endpoint, Subscriber(endpoint, timeout_s=60) as subscriber:
        assert subscriber.receive().counts.used == 3
    assert ["not valid msgpack" in line for line in caplog.messages] == [True]


async def test_silence_times_out():
    with Subscriber(free_endpoint(), timeout_s=0.01) as subscriber:
        with pytest.raises(TimeoutError, match="nothing came from"):
            subscriber.receive()
        with pytest.raises(TimeoutError, match="nothing came from"):
            await subscriber.receive_async()


@pytest.mark.parametrize(
    ("arguments", "cause"), [({"topics": ["slices"]}, "not a topic"), ({"endpoint": "5556"}, "looks like")]
)
def test_mistakes_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Subscriber(**{"endpoint": free_endpoint()} | arguments)


def test_results_without_arrays_become_data_sets_too():
    assert status(used=3).to_xarray()["counts_used"] == 3
    assert metrics().to_xarray().attrs["sensor"] == "camera"
    waves = detection().to_xarray()
    assert dict(waves.sizes) == {"waves": 2, "rings": 2}
    np.testing.assert_array_equal(waves["waves_wavelength_km"], [60, 333])
