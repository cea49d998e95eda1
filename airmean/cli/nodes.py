"""The commands for a run on several hosts: node and keys."""

from pathlib import Path
from typing import Annotated

import typer

from airmean.cli.options import Json, parse_flag
from airmean.cli.output import complain, print_json, say
from airmean.errors import InputError

commands = typer.Typer()


@commands.command(
    epilog="Example: airmean node --name a --controller tcp://lab-pc:5557 --radio usb:1.4.5 "
    "--keys keys"
)
def node(
    name: Annotated[str, typer.Option("--name", metavar="NAME", help="This node's name.")],
    controller: Annotated[
        str, typer.Option(metavar="tcp://HOST:PORT", help="Where `airmean run` listens.")
    ],
    radio: Annotated[str, typer.Option(metavar="URI", help="This node's radio.")],
    value: Annotated[
        str | None,
        typer.Option(
            metavar="X[,Y...]|-",
            help="Its own number or vector, or - for a reading from each line of stdin. "
            "Default: the controller's.",
        ),
    ] = None,
    rule: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The run's rule: built in, or FILE.py:CLASS. Default: mean, or track with "
            "--value -.",
        ),
    ] = None,
    arguments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="An argument of the rule's class."),
    ] = None,
    driver: Annotated[
        str, typer.Option(metavar="CLASS", help="The radio's driver: pluto, or FILE.py:CLASS.")
    ] = "pluto",
    keys: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder with its key from `airmean keys`.")
    ] = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Obey a controller elsewhere without keys.")
    ] = False,
    max_power_mw: Annotated[
        float | None, typer.Option(metavar="MW", help="Never send more, whatever it is told.")
    ] = None,
    band_hz: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help="Never send outside these frequencies."),
    ] = None,
    wait_s: Annotated[
        float, typer.Option(metavar="SECONDS", help="How long to wait for a controller.")
    ] = 3600.0,
    iq_dir: Annotated[
        Path, typer.Option(metavar="DIR", help="Where its captures go, if the run records IQ.")
    ] = Path("runs"),
    follow: Annotated[
        bool, typer.Option("--follow", help="Print a line of JSON with each round's estimate.")
    ] = False,
    json: Json = False,
) -> None:
    """Be one node of a run that listens elsewhere."""
    if follow and json:
        raise InputError("--follow prints a line for each round, and --json only one; give either")

    from dataclasses import asdict

    from airmean.api.node import DEFAULT_RULE, node
    from airmean.system.follow import print_json_line
    from airmean.views.verdict import node_verdict

    result = node(
        name,
        controller=controller,
        radio=radio,
        value=value,
        rule=DEFAULT_RULE if rule is None else rule,
        set=parse_flag("set", arguments or []),
        driver=driver,
        keys=keys,
        insecure=insecure,
        max_power_mw=max_power_mw,
        band_hz=band_hz,
        wait_s=wait_s,
        iq_dir=iq_dir,
        on_estimate=print_json_line if follow else None,
    )
    if result.stopped:
        complain(f"The controller stopped this node early: {result.stopped}.")
    if json:
        print_json(asdict(result))
    else:
        (complain if follow else say)(node_verdict(name, result))


@commands.command(epilog="Example: airmean keys keys --node a --node b")
def keys(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to keep them.")],
    node: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A node to make a key for. Default: one key for all."),
    ] = None,
    json: Json = False,
) -> None:
    """Make the keys for a run on several hosts."""
    from airmean.api.node import make_keys

    files = make_keys(folder, [name.strip() for text in node or [] for name in text.split(",")])
    if json:
        print_json({"folder": str(folder), "nodes": {n: str(path) for n, path in files.items()}})
        return
    say(f"Give the controller --keys {folder}.")
    for name, path in files.items():
        whom = f"node {name}" if node else "each node"
        say(f"Copy {path} to a folder on the host of {whom}, and give it that as --keys.")
