"""The commented experiment file that ``airmean init`` writes, made from the keys themselves."""

import json
import textwrap
from pathlib import Path

from msgspec import inspect as schema

from airmean.errors import InputError
from airmean.experiment.schema import Key, all_keys, sections
from airmean.files.experiment_file import FORMAT_VERSION
from airmean.files.folder import VERSION_KEY

_OPENING = f"""\
## An airmean experiment. It runs as it is:
##
##   airmean simulate experiment.toml
##   airmean run experiment.toml --loopback
##
## To set a key, remove the # in front of it. It shows its default, or an example if it has none.
## A flag of the same name overrides a key. Paths are relative to this file.

{VERSION_KEY} = {FORMAT_VERSION}
"""

# For the keys whose default is nothing, as TOML.
_EXAMPLES = {
    "series": '"log.csv"',
    "time_unit": '"ms"',
    "date_order": '"dmy"',
    "set": "{ memory = 0.5 }",
    "bench_seed": "1",
    "keep_rounds": "100000",
    "gains": '"gains.csv"',
    "trace": '"trace.csv"',
    "node_column": '"sensor"',
    "weights": '"live"',
    "positions": '"positions.csv"',
    "nodes": "9",
    "layout_seed": "1",
    "values": '"values.csv"',
    "range": "[-250, 250]",
    "gain_unit": '"db"',
    "one_way": '"mirror"',
    "trace_channel": "11",
    "column": '"temperature"',
    "sheet": '"Sheet1"',
    "decimal": '"comma"',
    "encoding": '"cp1251"',
    "scheme": '["dpgd-pcss", "tuned"]',
    "plan": '"plan.json"',
    "rounds": "1000",
    "gamma_max": "5",
    "target_ce": "0.5",
    "noise_offset_db": '{ "0" = 1.5 }',
    "radio": '{ a = "usb:1.4.5", b = "usb:1.5.5" }',
    "listen": '"tcp://127.0.0.1:5555"',
    "expect": '["a", "b"]',
    "carrier_hz": "915e6",
    "keys": '"keys"',
    "vary": "{ noise_dbm = [-100, -90, -80] }",
    "air.movement_db": "2.2",
    "air.burst_share": "0.03",
    "air.oip3_dbm": "19",
    "air.lna_step_db": "0.5",
    "scheduler": '"tcp://127.0.0.1:8786"',
}


def starter_text() -> str:
    """Give the file: every key with its description, and none of them set."""
    blocks, section = [_OPENING], None
    for key in all_keys().values():
        if sections()[key.name] != section:
            section = sections()[key.name]
            blocks.append(f"\n## ---- {': '.join(filter(None, section))} ----\n")
        blocks.append(f"[{key.name}]\n" if key.is_table else _entry(key))
    return "\n".join(blocks)


def _entry(key: Key) -> str:
    text = key.description
    if isinstance(key.kind, schema.LiteralType):
        text += " One of: " + ", ".join(map(str, key.kind.values)) + "."
    remarks = textwrap.wrap(text, 96, initial_indent="## ", subsequent_indent="## ")
    shown = _EXAMPLES.get(key.name) or json.dumps(key.default)
    return "\n".join([*remarks, f"# {key.name.rpartition('.')[2]} = {shown}", ""])


def init(path: Path | str = "experiment.toml") -> Path:
    """Write an experiment file that runs as it is and explains every key.

    Args:
        path: The file, or a folder to put ``experiment.toml`` in. Nothing is overwritten.

    Returns:
        The file's path.

    Example:
        >>> airmean.load_experiment(airmean.init("lab.toml")) == airmean.Experiment()
        True
    """
    path = Path(path)
    if path.is_dir() or not path.suffix:
        path /= "experiment.toml"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(starter_text())
    except FileExistsError as error:
        raise InputError(f"{error.filename} exists already; give another name") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; give another path") from None
    return path
