"""The ``airmean`` command: its subcommands, and how failures become exit statuses."""

import gc
import logging
import sys

import typer

from airmean.cli import nodes, radios, reports, runs, simulations
from airmean.cli.options import GroupedCommand
from airmean.cli.output import LogHandler, complain
from airmean.errors import AirmeanError, InputError
from airmean.system.process import command_process
from airmean.system.release import RELEASE
from airmean.system.signals import outlive_readers

app = typer.Typer(
    help="Average consensus over the air, simulated or on ADALM-Pluto radios.",
    epilog="Start with: airmean run --loopback --nodes 5",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for module in reports, simulations, runs, nodes, radios:
    for command in module.commands.registered_commands:
        command.cls = GroupedCommand
        command.short_help = (command.callback.__doc__ or "").partition("\n")[0]  # Never cut short.
    app.add_typer(module.commands)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"airmean {RELEASE}")
        raise typer.Exit


@app.callback()
def _root(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Show the version."
    ),
    debug: bool = typer.Option(False, "--debug", help="Show the traceback of an error."),
) -> None:
    pass


@command_process()
def main() -> None:
    """Run the command line, and exit with 0, 1 (failed), 2 (bad input) or 130 (interrupted)."""
    # Importing numba and matplotlib makes a million objects that never die. Searching them for
    # cycles, again and again and once more at exit, would take a sixth of a short command's time.
    gc.set_threshold(50_000)
    outlive_readers()
    # Taken out here so that --debug may stand anywhere on the line.
    arguments = [argument for argument in sys.argv[1:] if argument != "--debug"]
    debug = len(arguments) < len(sys.argv) - 1
    logger = logging.getLogger("airmean")
    logger.addHandler(LogHandler())
    logger.setLevel(logging.DEBUG if debug else logging.INFO)
    try:
        app(arguments, prog_name="airmean")
    except Exception as error:
        if debug:
            logger.exception("the traceback follows")
        error = _not_installed(error) or error
        if isinstance(error, AirmeanError | OSError):
            complain(f"error: {error}")
        else:
            complain(f"error: unexpected {error!r}; run again with --debug and report the output")
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()


def _not_installed(error: Exception) -> InputError | None:
    """Explain a package that is missing, as most are in a light node's installation."""
    if not isinstance(error, ModuleNotFoundError) or not error.name:
        return None
    return InputError(
        f"this command needs the package {error.name.partition('.')[0]}, which is not installed. A "
        "light node has only node, doctor, selftest and silence; for every command, run "
        "`pip install .` in airmean's folder"
    )
