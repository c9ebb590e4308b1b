"""Counting, and when passes open and close. Times of arrival are given, so nothing here waits."""

import random
from contextlib import suppress

import pytest

from station import end, frame, nonzero, toy_config
from streamproc.errors import InputError
from streamproc.pipeline.admission.ledger import Ledger
from streamproc.wire.inbound import End

S = 10**9


@pytest.fixture
def ledger():
    return Ledger(toy_config())


def use(ledger, message, at_s=0):
    ledger.settle(*ledger.arrive(message, int(at_s * S)), "used")


def sealed(ledger):
    return [each.pass_id for each in ledger.snapshot().passes if each.sealed]


@pytest.mark.parametrize("seed", range(5))
def test_counts_equal_those_of_plain_sets(ledger, seed):
    chance, seen, waiting, outcomes = random.Random(seed), set(), [], dict.fromkeys(["used", "dropped"], 0)
    for step in range(1, 301):
        sensor, seq = chance.choice("xy"), max(step // 2 + chance.randint(-9, 9), 0)
        with suppress(InputError):
            waiting.append(ledger.arrive(frame(seq, sensor=sensor)))
        seen.add((sensor, seq))
        if waiting and chance.random() < 0.5:
            queued, outcome = waiting.pop(0), chance.choice(list(outcomes))
            ledger.settle(*queued, outcome)
            outcomes[outcome] += 1
        lost = sum(top + 1 for top in dict(sorted(seen)).values()) - len(seen)
        expected = {"received": step, "rejected": step - len(seen), "queued": len(waiting), "lost": lost}
        assert dict(ledger.totals()) == expected | outcomes


def test_a_pass_closes_only_when_its_last_frame_has_left_the_queue(ledger):
    queued = ledger.arrive(frame(0))
    ledger.announce(end(1))
    assert ledger.finished() is None
    ledger.settle(*queued, "dropped")
    assert nonzero(ledger.close(ledger.finished())[0]) == nonzero(ledger.totals()) == {"dropped": 1}


def test_control_messages_are_not_counted_and_open_nothing(ledger):
    ledger.announce(end(5))
    assert (nonzero(ledger.totals()), ledger.open_passes()) == ({}, ())


def test_an_older_pass_closes_soon_after_a_newer_one_begins(ledger):
    use(ledger, frame(0, "old"), 0)
    use(ledger, frame(0, "new"), 1)
    assert sealed(ledger) == []
    use(ledger, frame(1, "new"), 2.5)
    assert sealed(ledger) == ["old"]


def test_a_stray_id_does_not_close_a_slow_pass(ledger):
    for seq in range(10):
        use(ledger, frame(seq), 10 * seq)
        if seq == 2:
            use(ledger, frame(0, "stray"), 21)
    ledger.expire(140 * S)
    assert sealed(ledger) == ["stray"]


def test_only_a_live_clock_times_a_pass_out(ledger):
    use(ledger, frame(0), 0)
    use(ledger, frame(1), 1000)
    ledger.expire(1059 * S)
    assert sealed(ledger) == []
    ledger.expire(1061 * S)
    assert sealed(ledger) == ["a"]


def test_ended_passes_make_room_and_others_do_not(ledger):
    for name in "abcd":
        use(ledger, frame(0, name))
    with pytest.raises(InputError, match="open_passes"):
        use(ledger, frame(0, "e"))
    ledger.announce(end(9, "c"))
    use(ledger, frame(0, "e"))
    assert sealed(ledger) == ["c"]


def test_a_flood_of_passes_cannot_grow_the_ledger(ledger):
    for number in range(1000):
        with suppress(InputError):
            use(ledger, frame(0, f"p{number}"))
            ledger.announce(end(1, f"p{number}"))
    assert nonzero(ledger.totals()) == {"used": 68, "rejected": 932}


@pytest.mark.parametrize("announced", [3, 8], ids=["since the restart", "in all"])
@pytest.mark.parametrize("clock_s", [100, -100], ids=["clock runs on", "clock is reset"])
def test_a_restart_loses_nothing(ledger, announced, clock_s):
    for seq in range(5):
        use(ledger, frame(seq))
    for seq in range(3):
        use(ledger, frame(seq, time_ns=(clock_s + seq) * S))
    ledger.announce(end(announced))
    assert nonzero(ledger.close(ledger.finished())[0]) == {"used": 8}


def test_a_reused_id_reopens_even_if_its_first_frame_is_lost(ledger):
    use(ledger, frame(9))
    ledger.announce(End(pass_id="a"))
    ledger.seal_all()
    for seq in (1, 2):
        with pytest.raises(InputError, match="has closed"):
            use(ledger, frame(seq, time_ns=(100 + seq) * S))
    use(ledger, frame(3, time_ns=103 * S))
    assert [each.sealed for each in ledger.snapshot().passes] == [True, False]


def test_wild_sequence_numbers_block_nothing_and_fit_the_wire(ledger):
    for sensor in "xyz":
        use(ledger, frame(2**63 - 1, sensor=sensor, time_ns=0, position=(0, 0, 0)))
        use(ledger, frame(1, sensor=sensor))
    assert nonzero(ledger.totals()) == {"used": 6, "lost": 2**63 - 1}


def test_a_pass_that_is_replayed_opens_again_but_its_stragglers_do_not(ledger):
    for start_s in (0, 10):
        for seq in range(3):
            use(ledger, frame(seq), start_s)
        ledger.announce(end(3), start_s * S)
        assert nonzero(ledger.close(ledger.finished())[0]) == {"used": 3}
    for seq, at_s in [(0, 11), (1, 20)]:
        with pytest.raises(InputError, match="has closed"):
            use(ledger, frame(seq), at_s)
    use(ledger, frame(0, "next"), 30)
    with pytest.raises(InputError, match="has closed"):
        use(ledger, frame(0), 40)


def test_one_inputs_end_does_not_shut_out_another_that_starts_later():
    ledger = Ledger(toy_config("daemon.inputs=['ipc://x', 'ipc://y']"))
    for sensor, at_s in [("x", 0), ("y", 1)]:
        use(ledger, frame(0, sensor=sensor), at_s)
        ledger.announce(End(pass_id="a", frames={sensor: 1}), at_s * S)
    assert nonzero(ledger.close(ledger.finished())[0]) == {"used": 2}


def test_one_inputs_end_does_not_cut_off_a_slower_sensor():
    ledger = Ledger(toy_config("daemon.inputs=['ipc://x', 'ipc://y']"))
    use(ledger, frame(0, sensor="slow"))
    use(ledger, frame(0))
    ledger.announce(end(1))
    use(ledger, frame(1, sensor="slow"), 30)
    ledger.announce(End(pass_id="a", frames={"slow": 2}), 30 * S)
    assert nonzero(ledger.close(ledger.finished())[0]) == {"used": 3}


def test_passes_that_follow_each_other_without_an_end_all_open(ledger):
    for name in "abcdef":
        use(ledger, frame(0, name))
        use(ledger, frame(1, name))
    assert sealed(ledger) == ["a", "b"]


def test_a_pass_that_was_taken_for_replaced_is_not_refused_for_ever(ledger):
    for seq in range(20):
        for name in "ab":
            with suppress(InputError):
                use(ledger, frame(seq, name), 10 * seq + (name == "b"))
    assert [each.pass_id for each in ledger.snapshot().passes if not each.sealed] == ["b", "a"]


@pytest.mark.parametrize("first_seq", [0, 1, 7])
def test_a_sensor_that_reboots_to_1970_again_and_again_is_followed(ledger, first_seq):
    boots = [(0, 1_700_000_000 * S), (first_seq, 20 * S), (first_seq, 20 * S + 3000)]
    for first, clock_ns in boots:
        for seq in range(first, 100):
            use(ledger, sent := frame(seq, time_ns=clock_ns + seq * S))
        with pytest.raises(InputError, match="arrived before"):
            use(ledger, sent)
    lost = {"lost": 2 * first_seq} if first_seq else {}
    assert nonzero(ledger.totals()) == {"used": 300 - 2 * first_seq, "rejected": 3} | lost


@pytest.mark.parametrize("before_ns", [1_700_000_000 * S, 20 * S + 3000], ids=["a set clock", "1970"])
def test_a_closed_pass_opens_again_for_a_sensor_that_has_rebooted_to_1970(ledger, before_ns):
    for seq in range(50):
        use(ledger, frame(seq, time_ns=before_ns + seq * S))
    ledger.announce(end(50))
    for seq in range(1, 50):
        with suppress(InputError):
            use(ledger, frame(seq, time_ns=(20 + seq) * S))
    assert nonzero(ledger.totals()) == {"used": 97, "rejected": 2, "lost": 3}


@pytest.mark.parametrize(("value", "passes"), [(1, 1), (2, 2)], ids=["the same", "another scene"])
def test_a_frame_0_after_a_restart_begins_a_new_pass_only_if_it_is_another(ledger, value, passes):
    for seq in range(3):
        use(ledger, frame(seq))
    ledger.excuse_silence(S)
    with suppress(InputError):
        use(ledger, frame(0, value=value), 1)
    assert len(ledger.open_passes()) == passes
