"""The commands that look after radios: serving stand-ins, checking, testing and silencing."""

import dataclasses
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airmean.cli.options import NETWORK_KEYS, Json, takes_experiment
from airmean.cli.output import complain, print_json, say
from airmean.experiment.keys import Experiment

if TYPE_CHECKING:
    from airmean.sdr.selftest.link import Check

commands = typer.Typer()

_Driver = Annotated[
    str,
    typer.Option(metavar="CLASS", help="The radios' driver: pluto, or your own as FILE.py:CLASS."),
]


@commands.command(epilog="Example: airmean virtual-plutos --nodes 5")
@takes_experiment(*NETWORK_KEYS)
def virtual_plutos(
    experiment: Experiment,
    ideal: Annotated[
        bool, typer.Option("--ideal", help="Turn every impairment off, but for noise.")
    ] = False,
    delay_ms: Annotated[
        float, typer.Option(min=0, max=1000, metavar="MS", help="Add this to every call.")
    ] = 0.0,
    usb_mb_s: Annotated[
        float | None,
        typer.Option(
            min=0.1,
            metavar="MB",
            help="Limit each radio to this many megabytes a second. USB 2 gives about 20.",
        ),
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(
            metavar="P", help="The first radio's port; the rest follow. Default: any free ones."
        ),
    ] = None,
    model: Annotated[
        str,
        typer.Option(
            metavar="pluto|2r2t|no-filter",
            help="2r2t has two channels, and no-filter lacks the FPGA's rate changers.",
        ),
    ] = "pluto",
    emissions: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Log all that they emit, from power-on, to a new CSV."),
    ] = None,
    json: Json = False,
) -> None:
    """Serve one virtual Pluto a node on 127.0.0.1, all on one air, until interrupted."""
    import shlex

    from airmean.api import radios
    from airmean.files.experiment_file import change
    from airmean.files.radio_logs import EmissionLog

    if ideal:
        experiment = change(experiment, air={"ideal": True})
    with ExitStack() as stack:
        log = stack.enter_context(EmissionLog(emissions)) if emissions else None
        note = log.add if log else None
        bench = radios.virtual_plutos(experiment, port=port, model=model, on_emission=note)
        stack.enter_context(bench)
        if log:
            stack.callback(lambda: complain(log.summary()))
        bench.delay_s = delay_ms / 1e3
        bench.bytes_per_s = usb_mb_s and usb_mb_s * 1e6
        if json:
            print_json({"radios": bench.uris})
        else:
            say(" ".join(f"--radio {shlex.quote(f'{n}={uri}')}" for n, uri in bench.uris.items()))
            complain(f"Serving {len(bench.uris)} virtual Plutos. Ctrl-C stops them.")
        # In short waits, since a signal may be delivered to one of the serving threads.
        while not threading.Event().wait(0.2):
            pass


@commands.command(epilog="Example: airmean doctor usb:1.4.5 usb:1.5.5 --carrier-hz 915e6")
def doctor(
    uris: Annotated[
        list[str] | None, typer.Argument(metavar="[URI ...]", help="The radios to check.")
    ] = None,
    carrier_hz: Annotated[
        float | None,
        typer.Option(
            metavar="HZ", help="Also set each up for this as a run would, and leave it silent."
        ),
    ] = None,
    band_hz: Annotated[
        tuple[float, float] | None,
        typer.Option(
            metavar="LOW HIGH", help="Allow the set-up's calibration burst, inside this band."
        ),
    ] = None,
    driver: _Driver = "pluto",
    json: Json = False,
) -> None:
    """Check the installation and each radio. Without --band-hz, nothing is transmitted."""
    from airmean.api.doctor import doctor

    findings = doctor(uris or (), carrier_hz=carrier_hz, band_hz=band_hz, driver=driver)
    healthy = all(finding.status != "problem" for finding in findings)
    if json:
        print_json({"ok": healthy, "findings": list(map(dataclasses.asdict, findings))})
    else:
        for finding in findings:
            say(f"{finding.status:<8} {finding.subject}: {finding.text}")
    raise typer.Exit(0 if healthy else 1)


@commands.command(epilog="Example: airmean selftest usb:1.4.5 usb:1.5.5 --carrier-hz 915e6")
def selftest(
    first: Annotated[str, typer.Argument(metavar="URI", help="One radio.")],
    second: Annotated[str, typer.Argument(metavar="URI", help="Another, within its reach.")],
    carrier_hz: Annotated[
        float, typer.Option(metavar="HZ", help="A carrier that you may use, give or take 1 MHz.")
    ],
    max_power_mw: Annotated[
        float, typer.Option(metavar="MW", help="The most that a tone may carry.")
    ] = 0.1,
    changes: Annotated[
        int, typer.Option(metavar="N", help="How many waveforms in a row each radio must send.")
    ] = 1000,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="A new file for the results. Default: a dated one, here."
        ),
    ] = None,
    back_off_db: Annotated[
        float,
        typer.Option(metavar="DB", help="Drive the DAC so much lower, as a run would with it."),
    ] = 0.0,
    driver: _Driver = "pluto",
    json: Json = False,
) -> None:
    """Transmit between two radios for a minute, to check what airmean assumes of them."""
    from airmean.api.selftest import selftest
    from airmean.files.radio_logs import describe

    def show(check: "Check") -> None:
        if check.name == "link":
            say(f"\nFrom {check.sender} to {check.listener}:")
        say(f"{check.status:<8} {check.name}: {check.text}")

    result = selftest(
        first,
        second,
        carrier_hz=carrier_hz,
        max_power_mw=max_power_mw,
        changes=changes,
        out=out,
        on_check=None if json else show,
        driver=driver,
        back_off_db=back_off_db,
    )
    if json:
        print_json(describe(result))
    else:
        say(f"\n{result.verdict}\nThe results are in {result.path}; attach it to any bug report.")
    raise typer.Exit(0 if result.ok else 1)


@commands.command(epilog="Example: airmean silence usb:1.4.5 usb:1.5.5")
def silence(
    uris: Annotated[list[str], typer.Argument(metavar="URI ...", help="The radios to silence.")],
    driver: _Driver = "pluto",
    carrier_hz: Annotated[
        float | None,
        typer.Option(
            metavar="HZ", help="Where to tune a radio that your driver must open. Default: 915e6."
        ),
    ] = None,
    json: Json = False,
) -> None:
    """Make radios stop transmitting, whoever started them."""
    from airmean.api import radios

    radios.silence(uris, driver=driver, carrier_hz=carrier_hz)
    if json:
        print_json({"silent": uris})
    else:
        say("\n".join(f"{uri} is silent" for uri in uris))
