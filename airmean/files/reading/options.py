"""The user's answers to what a file leaves open."""

from dataclasses import dataclass
from typing import Self

from airmean.model.experiment import READER_KEYS, DecimalMark, Experiment, GainUnit, OneWay


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a file that can be read in two ways. None leaves the choice to the file.

    Attributes:
        gain_unit: Whether the numbers are gains in dB, path losses in dB or power ratios.
        one_way: Whether to ``mirror`` a link that is given in one direction, or ``keep`` it so.
        trace_channel: The radio channel to take from a trace that has several.
        column: The heading of the gains or values, in a file that has this heading.
        node_column: The heading of the nodes' names, likewise.
        sheet: The sheet of a workbook or the variable of a .mat file.
        decimal: The decimal mark of a file whose numbers do not show it.
        encoding: The code page of a file that is not Unicode.
        vector: Whether every column of numbers is an entry of a node's value.
    """

    gain_unit: GainUnit | None = None
    one_way: OneWay | None = None
    trace_channel: int | None = None
    column: str | None = None
    node_column: str | None = None
    sheet: str | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    vector: bool = False

    @classmethod
    def of(cls, experiment: Experiment) -> Self:
        """Take the options from an experiment's keys of the same names."""
        return cls(**{key: getattr(experiment, key) for key in (*READER_KEYS, "vector")})
