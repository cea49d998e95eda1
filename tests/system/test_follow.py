import threading

from airmean.system.follow import BACKLOG, Follower


def test_a_reader_that_keeps_up_gets_every_item_in_order():
    seen = []
    with Follower(seen.append) as follower:
        for number in range(50):
            follower.put(number)
    assert seen == list(range(50))


def test_a_reader_that_stalls_holds_up_nothing_and_gets_the_newest(caplog):
    seen, stalled, release, done = [], threading.Event(), threading.Event(), threading.Event()

    def read(number):
        stalled.set()
        release.wait()
        seen.append(number)
        if number == 3 * BACKLOG:
            done.set()

    with Follower(read) as follower:
        follower.put(0)
        stalled.wait()
        for number in range(1, 3 * BACKLOG + 1):
            follower.put(number)
        release.set()
        done.wait()
    assert seen == [0, *range(2 * BACKLOG + 1, 3 * BACKLOG + 1)]
    assert f"missed {2 * BACKLOG} rounds" in caplog.text


def test_a_reader_that_raises_is_reported_once_and_still_served(caplog):
    seen = []
    with Follower(lambda number: seen.append(1 / number)) as follower:
        for number in 0, 0, 2:
            follower.put(number)
    assert seen == [0.5] and caplog.text.count("ZeroDivisionError") == 1
