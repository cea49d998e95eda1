"""The ``[signal]`` and ``[air]`` tables of an experiment. Free of NumPy."""

import msgspec


class SignalSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The waveform and the capture."""


class AirSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The impairments of the software air."""
