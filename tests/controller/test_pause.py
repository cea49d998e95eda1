"""A controller that stands still while its nodes do not."""

import signal
import time

import pytest

from tests.controller.lab import assert_whole, events

ROUNDS = 120  # The run must not be over before a busy machine gets to stop it.


@pytest.mark.slow
def test_a_paused_controller_blames_itself_and_not_strangers(lab):
    controller = lab.controller(loopback=True, rounds=ROUNDS, scheme="dpgd")
    lab.reaches(1)
    controller.send_signal(signal.SIGSTOP)
    time.sleep(9)  # Long enough for each node to give up one connection, and open another.
    controller.send_signal(signal.SIGCONT)
    assert "unauthenticated" not in controller.ends().said
    assert "the controller stood still" in events(lab.out, "paused")[0]
    assert_whole(lab.out, ROUNDS)
