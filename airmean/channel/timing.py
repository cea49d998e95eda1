"""The time that a bench of Plutos is expected to take. Stand-ins keep the room's clock by it."""

SLOTS = 4
"""In a round, whatever the number of nodes."""

CAPTURE_GAP_S = 0.004
"""What passes unheard between two captures in a row: two calls over USB."""

_SLOT_S = 0.0275  # With 2 ms for each call over USB.
_USUAL_SAMPLES = 4096
_SAMPLES_PER_SECOND = 5e6  # USB 2 moves about 20 MB/s, and a sample has four bytes.
# Round figures for runs on the software air: the sounding's slots, and one core's time to plan.
_SOUNDING_S, _SOUNDING_S_PER_NODE = 1.0, 0.4
_PLANNING_S, _PLANNING_S_PER_NODE = 1.0, 0.06


def slot_s(samples: int = _USUAL_SAMPLES) -> float:
    """Give the time of one slot, in which a waveform goes out over USB and a capture comes in."""
    return _SLOT_S + 2 * max(samples - _USUAL_SAMPLES, 0) / _SAMPLES_PER_SECOND


def round_s(samples: int = _USUAL_SAMPLES) -> float:
    """Give the time of one round."""
    return SLOTS * slot_s(samples)


def sounding_s(nodes: int) -> float:
    """Give the typical time of a sounding."""
    return _SOUNDING_S + _SOUNDING_S_PER_NODE * nodes


def planning_s(nodes: int) -> float:
    """Give the typical time from the end of a sounding to the first round."""
    return _PLANNING_S + _PLANNING_S_PER_NODE * nodes


def first_round_s(nodes: int) -> float:
    """Give the room's time when the first round begins."""
    return sounding_s(nodes) + planning_s(nodes)
