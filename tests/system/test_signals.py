"""Ctrl-C at the worst moment."""

import pytest

from airmean.system.signals import interruptible


class Interrupted:
    def __set_name__(self, owner, name):
        raise KeyboardInterrupt


def test_an_interrupt_while_a_class_is_being_made_is_still_an_interrupt():
    with pytest.raises(KeyboardInterrupt), interruptible():
        type("Imported", (), {"field": Interrupted()})


def test_any_other_error_passes_as_it_is():
    with pytest.raises(RuntimeError, match="its own"), interruptible():
        raise RuntimeError("its own")


def test_every_signal_that_would_end_the_process_and_can_be_caught_interrupts(python):
    """The truth is the table of signal(7): all but these end a process, unless it handles them."""
    script = """
import signal
from airmean.system.signals import interruptible
harmless = "CHLD CONT URG WINCH TTIN TTOU PIPE XFSZ"  # Python itself ignores the last two.
beyond_help = "KILL STOP SEGV BUS FPE ILL"
others = {getattr(signal, "SIG" + name) for name in f"{harmless} {beyond_help}".split()}
for number in signal.valid_signals() - others:
    try:
        with interruptible(holds_radio=True):
            signal.raise_signal(number)
        print("missed", number)
    except KeyboardInterrupt:
        print("caught")
"""
    assert set(python("-c", script, timeout=60).splitlines()) == {"caught"}
