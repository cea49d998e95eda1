"""The former way to open a radio of the software air."""

from airmean.sdr.drivers import open_radio

AirRadio = open_radio
