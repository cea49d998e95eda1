"""Radios outside a run: stand-ins for them, and making real ones stop."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from airmean.emulator.settings import Radiated
from airmean.errors import AirmeanError, InputError, RunError
from airmean.experiment.keys import Experiment
from airmean.sdr.drivers import (
    DriverChoice,
    check_address,
    find_driver,
    library_versions,
    silence_radio,
)
from airmean.system.signals import interruptible

if TYPE_CHECKING:
    from airmean.emulator.pluto.server import PlutoServer


def virtual_plutos(
    experiment: Experiment,
    *,
    port: int | None = None,
    model: str = "pluto",
    on_emission: Callable[[Radiated], None] | None = None,
) -> "PlutoServer":
    """Give each node of the experiment's network a virtual Pluto, within a ``with`` block.

    Args:
        experiment: The links, noise, room and impairments of the air that they share.
        port: The first radio's, on 127.0.0.1; the others follow it. By default, any free ones.
        model: ``pluto``; ``2r2t``, with two channels; or ``no-filter``, without the FPGA's rate
            changers.
        on_emission: Called with all that any of them emits, from power-on.

    Returns:
        The bench. Any libiio client can open its ``uris``, and its ``air.gain`` holds the true
        gains. Its ``delay_s`` and ``bytes_per_s`` slow it down, as USB would.

    Example:
        >>> log = []
        >>> experiment = airmean.load_experiment(nodes=2)
        >>> with airmean.virtual_plutos(experiment, on_emission=log.append) as bench:
        ...     list(bench.uris)
        ['0', '1']
        >>> [(entry.cause, entry.kind) for entry in log if entry.node == "0"]
        [('power-on', 'calibration'), ('power-on', 'carrier')]
    """
    # These need SciPy, which a light node lacks. It must still be able to silence its radio.
    from airmean.emulator.pluto.server import PlutoServer
    from airmean.files.experiment_file import change
    from airmean.scenario.bench import make_air
    from airmean.scenario.inputs import load_network

    experiment = change(experiment)
    network = load_network(experiment)
    air = make_air(experiment, network, network.nodes)
    return PlutoServer(air, port=port, model=model, on_emission=on_emission)


def silence(
    uris: Sequence[str], *, driver: DriverChoice = "pluto", carrier_hz: float | None = None
) -> None:
    """Make radios stop transmitting, whoever started them.

    Args:
        uris: The radios. A Pluto is left with no tones, full attenuation and its TX oscillator off.
        driver: Your own ``Radio``, as a class or as ``FILE.py:CLASS``. Unless it has
            ``silence_address``, each radio is opened, silenced and closed.
        carrier_hz: Where to tune a radio that has to be opened. Default: 915 MHz, or the nearest
            that its limits allow.

    Raises:
        RunError: After trying all, naming each that could not be silenced.

    Example:
        >>> with airmean.virtual_plutos(airmean.load_experiment(nodes=2)) as bench:
        ...     airmean.silence([bench.uris["0"]])
        ...     bench.is_safe("0"), bench.is_safe("1")
        (True, False)
    """
    if carrier_hz is not None and not 0 < carrier_hz < math.inf:
        raise InputError(f"--carrier-hz is {carrier_hz:g}; give a frequency, such as 915e6")
    for uri in uris:
        check_address(uri, driver)
        library_versions(find_driver(driver, uri))
    failures: dict[str, str | None] = {}

    def silence_the_rest() -> None:
        for uri in uris:
            if uri not in failures:
                try:
                    silence_radio(uri, driver, carrier_hz)
                    failures[uri] = None
                except AirmeanError as error:
                    failures[uri] = str(error)

    with interruptible():
        try:
            silence_the_rest()
        except KeyboardInterrupt:  # Only a second one leaves a radio on the air.
            silence_the_rest()
            if not any(failures.values()):
                raise
    if problems := [text for text in failures.values() if text]:
        raise RunError("\n".join([*problems, "Unplug a radio that cannot be silenced."]))
