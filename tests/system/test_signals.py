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
