"""Flags made from the keys of ``Experiment``, so that the two cannot drift apart."""

import ast
import functools
import inspect
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from msgspec import inspect as schema
from typer.core import TyperCommand

from airmean.errors import InputError
from airmean.experiment.effects import flag_of
from airmean.experiment.keys import READER_KEYS, STEP_KEYS
from airmean.experiment.schema import all_keys, sections

Command = Callable[..., None]

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Folder for the results. Default: a new one under runs/."),
]

NETWORK_KEYS = (
    *("gains", "trace", "trace_start_s", "positions", "nodes", "layout_seed"),
    *(*READER_KEYS, "room", "noise_dbm", "seed", "bench_seed"),
)
VALUE_KEYS = ("values", "series", "series_speed", "vector", "range", "common_nodes")
PLAN_KEYS = (
    *("rule", "set", "scheme", "plan", "pcss", "rounds", "alpha_max", "gamma_max", "weights"),
    *(*STEP_KEYS, "fit_steps", "change_rate"),
)
TONE_KEYS = ("tones", "bins", "pilots", "back_off_db")
HOST_KEYS = (
    *("loopback", "radio", "listen", "expect", "carrier_hz"),
    *("driver", "keys", "insecure", "wait_s"),
)
CHANNEL_KEYS = ("channel", "duplex", *TONE_KEYS)

_File = Annotated[
    Path | None,
    typer.Argument(metavar="[EXPERIMENT.toml]", help="An experiment file. Flags override it."),
]


def takes_experiment(*keys: str) -> Callable[[Command], Command]:
    """Give a command an optional experiment file, and a flag for each of these keys.

    The command's first parameter receives the ``Experiment`` that they make together.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def invoke(experiment_file: Path | None, **arguments: Any) -> None:
            from airmean.files.experiment_file import load_experiment

            flags = {key: arguments.pop(key) for key in keys}
            given = {key: parse_flag(key, flag) for key, flag in flags.items() if flag is not None}
            command(load_experiment(experiment_file, **given), **arguments)

        own = list(inspect.signature(command).parameters.values())[1:]
        parameters = [
            _parameter("experiment_file", _File),
            *(_parameter(key, _flag(key)) for key in keys),
            *(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in own),
        ]
        invoke.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        invoke.__annotations__ = {each.name: each.annotation for each in parameters}
        return invoke

    return decorate


def _parameter(name: str, annotation: Any) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=None, annotation=annotation)


def _flag(key: str) -> Any:
    about = all_keys()[key]
    kind, text, metavar = about.kind, about.description, about.metavar
    name = flag_of(key)
    # Values stay text or plain numbers here; the experiment checks them, as it does a file's.
    plain: Any = str
    match kind:
        case schema.BoolType():
            plain = bool
        case schema.IntType():
            plain = int
        case schema.FloatType():
            plain = float
        case schema.TupleType():
            plain = tuple[float, float]
        case schema.VarTupleType() | schema.DictType():
            plain = list[str]
        case schema.LiteralType(values=choices):
            metavar = "|".join(map(str, choices))
    if plain is not bool and isinstance(about.default, str | int | float):
        text += f" Default: {about.default}."
    return Annotated[plain | None, typer.Option(name, metavar=metavar, help=text)]


def parse_flag(key: str, flag: Any) -> Any:
    """Turn a repeated flag into the list or table that the key holds."""
    match all_keys()[key].kind:
        case schema.VarTupleType():
            return [item.strip() for text in flag for item in text.split(",")]
        case schema.DictType(value_type=schema.ListType()):
            lists = {name: text.split(",") for name, text in _pairs(key, flag)}
            # A key's own type reads its text, but a rule's argument has none.
            return {
                name: [literal(text.strip()) for text in texts]
                if name.startswith("rule.")
                else texts
                for name, texts in lists.items()
            }
        case schema.DictType(value_type=schema.AnyType()):
            return {name: literal(text) for name, text in _pairs(key, flag)}
        case schema.DictType():
            return dict(_pairs(key, flag))
    return flag


def literal(text: str) -> Any:
    """Read a flag's text as a number, true or false, or a list, as TOML would; else leave it."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return ast.literal_eval(text)
        except (ValueError, SyntaxError):
            return text


def _pairs(key: str, texts: list[str]) -> Iterator[tuple[str, str]]:
    seen = set()
    for text in texts:
        name, equals, value = text.partition("=")
        if not (name and equals):
            raise InputError(f"--{key} {text}: give a name, an equals sign and a value")
        if name in seen:
            raise InputError(f"--{key} names {name} twice; give it once")
        seen.add(name)
        yield name, value


_OWN, _ARGUMENTS, _OUTPUT = "Options", "Arguments", "Output"


class GroupedCommand(TyperCommand):
    """A command that lists its own flags first, and an experiment's keys by their sections.

    typer groups flags only when rich draws the help, in boxes that a narrow terminal cuts short.
    """

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write each group that has a flag."""
        parameters = self.get_params(ctx)
        has_keys = any(each.name == "experiment_file" for each in parameters)
        titles = {key: section.title for key, section in sections().items()} if has_keys else {}
        headings = _ARGUMENTS, _OWN, *titles.values(), _OUTPUT
        groups: dict[str, list[tuple[str, str]]] = {heading: [] for heading in headings}
        for parameter in parameters:
            if parameter.param_type_name == "argument":
                heading = _ARGUMENTS
            elif {"--out", "--json", "--help"} & {*parameter.opts}:
                heading = _OUTPUT
            else:
                heading = titles.get(str(parameter.name), _OWN)
            if line := parameter.get_help_record(ctx):
                groups[heading].append(line)
        for heading, lines in groups.items():
            if lines:
                with formatter.section(heading):
                    formatter.write_dl(lines)
