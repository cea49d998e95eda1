"""A node that reads a thermometer, and switches a heater by the mean of the whole room.

    python thermostat.py a tcp://lab-pc:5557 usb:1.4.5 /sys/bus/w1/devices/28-*/temperature keys

The arguments are the node's name, its controller, its radio, its sensor and, beyond this machine,
its keys. Linux shows a 1-Wire thermometer as a file that holds thousandths of a degree, so any
file with such a number can stand in for one.
"""

import sys
from pathlib import Path

import airmean

HEAT_BELOW, HEAT_UNTIL = 20.5, 21.5  # Degrees Celsius. The gap keeps noise from flicking it.

name, controller, radio, sensor, *keys = sys.argv[1:]
heating = None


def temperature() -> float:
    """Read this node's own thermometer."""
    return int(Path(sensor).read_text()) / 1000


def switch_heater(answer: dict) -> None:
    """Act on this node's estimate of the mean of all the thermometers."""
    global heating
    wanted = answer["estimate"] < (HEAT_UNTIL if heating else HEAT_BELOW)
    if wanted != heating:
        heating, setting = wanted, "on" if wanted else "off"
        print(f"round {answer['round']}: {answer['estimate']:.1f} C, heater {setting}", flush=True)


airmean.node(
    name,
    controller=controller,
    radio=radio,
    keys=keys[0] if keys else None,
    value=temperature,
    on_estimate=switch_heater,
)
