"""The keys of an experiment: one definition for the file, the flags and the Python API.

Free of NumPy, so that ``--help`` can load it.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import msgspec
from msgspec import field

from airmean.channel.settings import BenchModel
from airmean.core.choices import (
    CHANGE_RATE,
    MAX_NODES,
    MAX_REALIZATIONS,
    MAX_ROUNDS,
    Duplex,
    PcssMethod,
    RoomKind,
    Scheme,
    Tones,
    Weights,
)
from airmean.emulator.settings import AirSettings
from airmean.sdr.settings import SignalSettings

if TYPE_CHECKING:
    from airmean.core.rule import Rule

    _RuleChoice = str | Rule
    _Code = Any
else:
    # To msgspec code is always a name; ``change`` carries a class or an instance past it.
    _RuleChoice = _Code = str

SIMULATED_ROUNDS = 10_000
RUN_ROUNDS = 300
RANDOM_NODES = 9

FILE_KEYS = ("gains", "trace", "positions", "values", "series", "plan")
"""The keys that name input files."""

CODE_KEYS = ("rule", "channel", "driver")
"""The keys that may name a user's code, which only a command line or Python can have run."""

STEP_KEYS = ("zeta_scale", "zeta_power", "eta_scale", "eta_power")
"""The keys that set the steps of the paper's schemes."""

READER_KEYS = (
    *("gain_unit", "one_way", "trace_channel", "column", "node_column"),
    *("sheet", "decimal", "encoding", "time_unit", "date_order"),
)
"""The keys that settle what an input file leaves open."""

GainUnit = Literal["db", "loss-db", "linear"]
OneWay = Literal["mirror", "keep"]
DecimalMark = Literal["point", "comma"]
TimeUnit = Literal["ns", "us", "ms", "s", "min", "h", "days", "date"]
DateOrder = Literal["dmy", "mdy", "ymd"]


def _key(description: str, metavar: str | None = None) -> msgspec.Meta:
    return msgspec.Meta(description=description, extra={"metavar": metavar})


_Nodes = Annotated[int, msgspec.Meta(ge=2, le=MAX_NODES)]
_Rounds = Annotated[int, msgspec.Meta(ge=1, le=MAX_ROUNDS)]
_Realizations = Annotated[int, msgspec.Meta(ge=1, le=MAX_REALIZATIONS)]
_Seed = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]
_Level = Annotated[float, msgspec.Meta(ge=-400, le=100)]
_Bound = float | tuple[float, ...]
_Time = Annotated[float, msgspec.Meta(ge=0, le=1e9)]
_Positive = Annotated[float, msgspec.Meta(gt=0, le=1e30)]
_Exponent = Annotated[float, msgspec.Meta(ge=0, le=4)]


class Experiment(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Everything that describes an experiment. A command ignores the keys it has no use for."""

    # The network and the values
    gains: Annotated[
        Path | None, _key("Link gains: rows of tx,rx,gain_db, or a table in dB.", "FILE")
    ] = None
    trace: Annotated[
        Path | None, _key("Links that move: rows of time_s,tx,rx,gain_db.", "FILE")
    ] = None
    trace_start_s: Annotated[_Time, _key("Where in the trace to begin.", "SECONDS")] = 0.0
    positions: Annotated[
        Path | None, _key("Rows of node,x,y[,z] in metres, or of node,lat,lon.", "FILE")
    ] = None
    nodes: Annotated[
        _Nodes | None, _key("Size of a random layout as in the paper. Default: 9.", "N")
    ] = None
    layout_seed: Annotated[
        _Seed | None, _key("Seed of the layout and shadowing alone. Default: bench_seed.", "S")
    ] = None
    values: Annotated[
        Path | None, _key("Rows of node,value. Default: uniform in the range.", "FILE")
    ] = None
    series: Annotated[
        Path | None,
        _key("Readings over time: rows of time,node,value, or a column a node.", "FILE"),
    ] = None
    series_speed: Annotated[
        _Positive, _key("Seconds of the series to one second of the room.", "X")
    ] = 1.0
    vector: Annotated[bool, _key("Take each numeric column of the values as an entry.")] = False
    range: Annotated[
        tuple[_Bound, _Bound] | None,
        _key("Bounds on the values. Default: just around them, else -250 250.", "LOW HIGH"),
    ] = None
    common_nodes: Annotated[bool, _key("Keep only the nodes that every file has.")] = False

    # Files that can be read in two ways
    gain_unit: Annotated[
        GainUnit | None, _key("What the gains are: gains in dB, path losses in dB, power ratios.")
    ] = None
    one_way: Annotated[
        OneWay | None, _key("Whether a link given in one direction holds in the other too.")
    ] = None
    trace_channel: Annotated[
        int | None, _key("The radio channel to take from a K7 trace. Default: all.", "NUMBER")
    ] = None
    column: Annotated[
        str | None,
        _key("The column of gains or values; A,B for two files; or lat=Y,lon=X.", "NAME"),
    ] = None
    node_column: Annotated[
        str | None, _key("The column that names the nodes: TX,RX for links, or none.", "NAME")
    ] = None
    sheet: Annotated[
        str | None, _key("The sheet of a workbook, or the variable of a .mat file.", "NAME")
    ] = None
    decimal: Annotated[DecimalMark | None, _key("The decimal mark, where 1,234 is unclear.")] = None
    encoding: Annotated[
        str | None, _key("The code page of files that are not Unicode, such as cp1251.", "NAME")
    ] = None
    time_unit: Annotated[
        TimeUnit | None, _key("The unit of times that are plain numbers, where none is stated.")
    ] = None
    date_order: Annotated[
        DateOrder | None, _key("Whether day or month comes first, where 03/04/2025 is unclear.")
    ] = None

    # The rule and the plan
    rule: Annotated[
        _RuleChoice,
        _key("mean, track, zoom, tdma, or your own as FILE.py:CLASS or MODULE:CLASS.", "NAME"),
    ] = "mean"
    set: Annotated[dict[str, Any], _key("An argument of the rule's class.", "NAME=VALUE")] = field(
        default_factory=dict
    )
    scheme: Annotated[
        tuple[Scheme, ...], _key("ac, ac-pcss, dpgd, dpgd-pcss or tuned. Default: tuned.", "NAME")
    ] = ()
    plan: Annotated[
        Path | None, _key("A plan file, from `airmean design` or your own.", "FILE")
    ] = None
    pcss: Annotated[
        PcssMethod, _key("Power control: direct search, or the paper's Algorithm 1.")
    ] = "direct"
    rounds: Annotated[
        _Rounds | None, _key("Number of rounds. Default: 10000, or 300 for run.", "T")
    ] = None
    alpha_max: Annotated[_Positive, _key("Cap on transmit power, in mW.", "MW")] = 5.0
    gamma_max: Annotated[
        _Positive | None,
        _key("Cap on receive scaling in the paper's schemes. Default: none; 5 in paper.", "G"),
    ] = None
    zeta_scale: Annotated[
        _Positive, _key("The paper's schemes step toward the neighbours by scale * t^-power.", "X")
    ] = 1.0
    zeta_power: Annotated[_Exponent, _key("The power in that step.", "X")] = 0.1
    eta_scale: Annotated[
        float,
        msgspec.Meta(ge=0, le=1e30),
        _key("They pull toward the own value by scale * t^-power.", "X"),
    ] = 1.0
    eta_power: Annotated[_Exponent, _key("The power in that pull.", "X")] = 1.0
    fit_steps: Annotated[bool, _key("Choose their two scales for the least predicted error.")] = (
        False
    )
    change_rate: Annotated[
        _Positive,
        _key("For track: how far a reading may move in a second, as a share of the range.", "X"),
    ] = CHANGE_RATE
    weights: Annotated[
        Weights | None,
        _key("Whether gamma follows the links on a bench. Default: live for tuned, else sounded."),
    ] = None
    target_ce: Annotated[
        _Positive | None, _key("Find the rounds needed to reach this error.", "E")
    ] = None

    # The channel
    channel: Annotated[
        _Code, _key("paper, selective, ideal, bench, or your own as FILE.py:CLASS.", "NAME")
    ] = "paper"
    duplex: Annotated[Duplex, _key("Whether nodes listen while they send.")] = "full"
    room: Annotated[
        RoomKind, _key("What moves in the software air and the bench channel. crowded adds Wi-Fi.")
    ] = "still"
    tones: Annotated[
        Tones, _key("Whether each sender on a bench has tones of its own, or all share two.")
    ] = "spread"
    bins: Annotated[
        int,
        msgspec.Meta(ge=1, le=2**20),
        _key("On shared tones, the width of a subcarrier in bins. Every sender fills them.", "B"),
    ] = 1
    pilots: Annotated[
        int,
        msgspec.Meta(ge=1, le=MAX_NODES),
        _key("On shared tones with live weights, the senders of each half that add a pilot.", "P"),
    ] = 8
    noise_dbm: Annotated[_Level, _key("Noise power on each subcarrier.", "DBM")] = -90.0
    noise_offset_db: Annotated[
        dict[str, _Level], _key("Each named node's noise, relative to noise_dbm.")
    ] = field(default_factory=dict)
    realizations: Annotated[_Realizations, _key("Number of Monte Carlo runs.", "R")] = 100
    seed: Annotated[_Seed, _key("Seed of everything random.", "S")] = 0
    bench_seed: Annotated[
        _Seed | None, _key("Seed of the radios' flaws and the room alone. Default: seed.", "S")
    ] = None

    # Runs
    loopback: Annotated[bool, _key("Run on a software air, with no hardware.")] = False
    radio: Annotated[
        dict[str, str], _key("A radio attached here; give one for each node.", "NAME=URI")
    ] = field(default_factory=dict)
    listen: Annotated[
        str | None, _key("Wait here for nodes that are started elsewhere.", "tcp://HOST:PORT")
    ] = None
    expect: Annotated[
        tuple[str, ...], _key("A node to wait for. Default: the nodes in the files.", "NAME")
    ] = ()
    driver: Annotated[
        _Code, _key("The radios' driver: pluto, or your own as FILE.py:CLASS.", "CLASS")
    ] = "pluto"
    carrier_hz: Annotated[
        _Positive | None, _key("Carrier frequency; required with radios.", "HZ")
    ] = None
    back_off_db: Annotated[
        float,
        msgspec.Meta(ge=0, le=40),
        _key("Drive the DAC so much lower, for an amplifier that needs it.", "DB"),
    ] = 0.0
    keys: Annotated[Path | None, _key("The folder that `airmean keys` made.", "DIR")] = None
    insecure: Annotated[bool, _key("Allow control beyond this machine without keys.")] = False
    wait_s: Annotated[_Positive, _key("How long to wait for a missing node.", "SECONDS")] = 60.0
    on_loss: Annotated[Literal["stop", "continue"], _key("What to do when a node stays away.")] = (
        "stop"
    )
    rule_timeout_s: Annotated[
        float, msgspec.Meta(gt=0, le=3600), _key("How long a rule may take on a node.", "SECONDS")
    ] = 10.0
    record_iq: Annotated[bool, _key("Save every capture as SigMF.")] = False
    repeats: Annotated[
        int, msgspec.Meta(ge=1, le=1000), _key("Run each scheme so many times on one bench.", "R")
    ] = 1
    forever: Annotated[bool, _key("Track until interrupted, which is then a normal end.")] = False
    keep_rounds: Annotated[
        _Rounds | None, _key("With forever, keep only so many rounds in the record.", "T")
    ] = None
    follow: Annotated[bool, _key("Print a line of JSON for each round.")] = False

    # Sweeps
    vary: Annotated[dict[str, list[Any]], _key("A key to sweep, and its values.", "KEY=A,B")] = (
        field(default_factory=dict)
    )
    scheduler: Annotated[
        str | None, _key("A Dask scheduler. Default: this machine.", "ADDRESS")
    ] = None

    # Tables
    signal: SignalSettings = field(default_factory=SignalSettings)
    air: AirSettings = field(default_factory=AirSettings)
    bench: BenchModel = field(default_factory=BenchModel)

    pinned: tuple[str, ...] = ()
    """No key, but the names of those that the user set to their defaults, where that matters."""
