"""One node's rule at work. Nodes, replay and the simulator all run a rule through this."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from airmean.core.choices import MAX_SIZE, MAX_STATE
from airmean.core.rule import NodeView, Rule, State
from airmean.core.units import Bools, Floats
from airmean.core.values import ValueRange
from airmean.errors import RuleError, name_list
from airmean.system.tracebacks import described, located, raised_at, returned_at

_ROUNDING = 1e-9
_MOST_SCORES = 16
_Checked = TypeVar("_Checked")


class Step(NamedTuple):
    """What a node is given in one round. The defaults stand for the time before the first.

    Attributes:
        value: (size,) the node's reading, mapped onto [-1, 1]. None keeps its starting value.
    """

    round: int = 0
    zeta: float = 0.0
    eta: float = 0.0
    halves: Bools | None = None
    value: Floats | None = None


class _UnfitError(Exception):
    """A method gave something that the contract rules out. The text follows "it gave"."""


class CallbackError(Exception):
    """A user's function that a rule called, such as a gradient, gave something unfit.

    Attributes:
        line: Where that function returned, if it is known.
    """

    def __init__(self, problem: str, line: str | None) -> None:
        super().__init__(problem)
        self.line = line


@dataclass(frozen=True, eq=False)
class Agent:
    """Calls a rule for one node, and holds what comes back to the contract.

    A state may lead with an axis of realizations. The rule gets a copy, so even one that works in
    place cannot spoil a round that must be repeated. Most fields are those of ``NodeView``.

    Attributes:
        pairs: How many pairs of shares ``send`` must give. Default: one for each entry of x.

    Raises:
        RuleError: From any method, with the node, the round and the line of the rule's file.
    """

    rule: Rule
    name: str
    index: int
    nodes: int
    rounds: int
    value: Floats
    seed: int
    tables: Mapping[str, Floats] = field(default_factory=dict)
    range: ValueRange | None = None
    pairs: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", _read_only(self.value))

    def start(self) -> State:
        """Give the state before the first round, with no leading axis."""
        return self._call("start", Step(), _first_state, lambda: ())

    def send(self, state: State, step: Step) -> Floats:
        """Give (..., pairs, 2) the shares of the power."""
        *leading, size = state["x"].shape
        shape = (*leading, self.pairs or size, 2)
        return self._call("send", step, lambda sent: _shares(sent, shape), lambda: [_copy(state)])

    def pairs_sent(self, state: State, step: Step) -> int:
        """Call ``send`` on a state with no leading axis, and count the pairs that it gives."""
        return self._call("send", step, _pair_count, lambda: [_copy(state)])

    def update(self, state: State, heard: Floats, step: Step) -> State:
        """Give the state after a round."""
        return self._call(
            "update", step, lambda new: _next_state(new, state), lambda: (_copy(state), heard)
        )

    def score(self, state: State, step: Step) -> dict[str, float]:
        """Give the rule's own figures for a state that has no leading axis."""
        return self._call("score", step, _scores, lambda: [_copy(state)])

    def failure(self, method: str, step: Step, problem: str, line: str | None) -> RuleError:
        """Word what went wrong in a method."""
        when = f"in round {step.round:,}" if step.round else "at the start"
        what = f"{type(self.rule).__name__}.{method} {problem}"
        return RuleError(located(line, f"{what}, at node {self.name} {when}"))

    def _call(
        self,
        method: str,
        step: Step,
        check: Callable[[Any], _Checked],
        arguments: Callable[[], Any],
    ) -> _Checked:
        function = getattr(self.rule, method)
        try:
            given = function(*arguments(), self.view(step))
        except CallbackError as error:
            raise self.failure(method, step, str(error), error.line) from None
        except (Exception, SystemExit) as error:
            problem = f"raised {described(error)}"
            raise self.failure(method, step, problem, raised_at(error, function)) from error
        try:
            return check(given)
        except _UnfitError as error:
            line = returned_at(function, *arguments(), self.view(step))
            raise self.failure(method, step, f"gave {error}", line) from None

    def view(self, step: Step) -> NodeView:
        """Give all that the node knows in a round."""
        return NodeView(
            name=self.name,
            index=self.index,
            nodes=self.nodes,
            round=step.round,
            rounds=self.rounds,
            value=self.value if step.value is None else _read_only(step.value),
            zeta=step.zeta,
            eta=step.eta,
            halves=step.halves,
            tables=self.tables if step.round else {},
            seed=self.seed,
            range=self.range,
        )


def scale_energies(
    energy_mw: Floats, *, noise_mw: Floats | float, gamma: Floats | float, share: float
) -> Floats:
    """Turn measured energies into what a rule hears: gamma (E - sigma²) / share."""
    return np.asarray((energy_mw - noise_mw) * (gamma / share))


def has_target(rule: Rule) -> bool:
    """Tell whether a rule's class states a right answer of its own, with ``target``."""
    return callable(method := type(rule).target) and method is not Rule.target


def target_of(rule: Rule, values: Floats, size: int | None = None) -> Floats | None:
    """Give (size,) a rule's right answer in the user's units, or None if it has none.

    Args:
        rule: What the nodes run.
        values: (nodes,) or (nodes, entries) in the user's units.
        size: The length of the rule's estimate. Default: that of a value.

    Raises:
        RuleError: If ``target`` fails, or gives anything but so many finite numbers.
    """
    table = np.array(values, dtype=float).reshape(len(values), -1)
    if not has_target(rule):
        return np.asarray(table.mean(axis=0)) if rule.finds_mean else None
    method, size = type(rule).target, size or table.shape[1]
    try:
        given = method(rule, table)
        return (
            None
            if given is None
            else _shaped(
                np.atleast_1d(_floats(given, "the target").squeeze()), (size,), 0, "a target"
            )
        )
    except _UnfitError as error:
        line, problem = returned_at(method, rule, table), f"gave {error}"
    except (Exception, SystemExit) as error:
        line, problem = raised_at(error, method), f"raised {described(error)}"
    raise RuleError(located(line, f"{type(rule).__name__}.target {problem}"))


def _read_only(value: Floats) -> Floats:
    array = np.array(value, dtype=float, ndmin=1)
    array.flags.writeable = False
    return array


def _copy(state: State) -> State:
    return {key: array.copy() for key, array in state.items()}


def _floats(given: object, what: str) -> Floats:
    try:
        array = np.asarray(given)
    except ValueError:
        raise _UnfitError(f"{what} with rows of unequal length") from None
    if array.dtype.kind not in "fiub":
        raise _UnfitError(f"{given!r:.60} as {what}, which must be an array of real numbers")
    if not np.isfinite(array).all():
        raise _UnfitError(f"{'NaN' if np.isnan(array).any() else 'an infinity'} in {what}")
    return array.astype(float, copy=False)


def _entries(given: object) -> State:
    if not (isinstance(given, Mapping) and "x" in given and all(type(k) is str for k in given)):
        raise _UnfitError(f'{given!r:.60} in place of a dict of arrays with the key "x"')
    return {key: _floats(array, f'state["{key}"]') for key, array in given.items()}


def _first_state(given: object) -> State:
    state = _entries(given)
    if state["x"].ndim != 1 or not state["x"].size:
        raise _UnfitError(f'state["x"] of the wrong shape, {state["x"].shape}; it must be (size,)')
    if (size := state["x"].size) > MAX_SIZE:
        raise _UnfitError(f'a state["x"] of {size:,} numbers; the limit is {MAX_SIZE:,}')
    if (total := sum(array.size for array in state.values())) > MAX_STATE:
        raise _UnfitError(f"a state of {total:,} numbers in all; the limit is {MAX_STATE:,}")
    return state


def _next_state(given: object, before: State) -> State:
    state, leading = _entries(given), before["x"].ndim - 1
    if state.keys() != before.keys():
        raise _UnfitError(f"the keys {name_list(state)}, but start gave {name_list(before)}")
    return {
        key: _shaped(state[key], old.shape, leading, f'state["{key}"]')
        for key, old in before.items()
    }


def _pair_count(given: object) -> int:
    shape = _floats(given, "the shares").shape
    if len(shape) != 2 or shape[1] != 2 or not shape[0]:
        raise _UnfitError(f"shares of the wrong shape, {shape}; it must be (pairs, 2)")
    if shape[0] > MAX_SIZE:
        raise _UnfitError(f"{shape[0]:,} pairs of shares; the limit is {MAX_SIZE:,}")
    return int(shape[0])


def _shares(given: object, shape: tuple[int, ...]) -> Floats:
    shares = _shaped(_floats(given, "the shares"), shape, len(shape) - 2, "shares")
    if (least := shares.min()) < 0:
        if least < -_ROUNDING:
            raise _UnfitError(f"a negative share of the power, {least:.6g}")
        shares = np.maximum(shares, 0)
    if (most := (shares[..., 0] + shares[..., 1]).max()) > 1 + _ROUNDING:
        raise _UnfitError(f"too much power: a pair of shares sums to {most:.10g}, which is over 1")
    return shares


def _shaped(array: Floats, shape: tuple[int, ...], leading: int, what: str) -> Floats:
    """Accept the whole shape, or one array for all realizations."""
    if array.shape == shape:
        return array
    if array.shape != shape[leading:]:
        raise _UnfitError(f"{what} of the wrong shape, {array.shape} in place of {shape}")
    return np.broadcast_to(array, shape)


def _scores(given: object) -> dict[str, float]:
    named = isinstance(given, Mapping) and all(type(k) is str and len(k) <= 60 for k in given)
    if not (isinstance(given, Mapping) and named and len(given) <= _MOST_SCORES):
        raise _UnfitError(f"{given!r:.60} in place of a dict of up to {_MOST_SCORES} named numbers")
    figures = {name: _floats(figure, f"the score {name}") for name, figure in given.items()}
    if arrays := [name for name, figure in figures.items() if figure.size != 1]:
        raise _UnfitError(f"several numbers for the score {name_list(arrays)}, which must be one")
    return {name: figure.item() for name, figure in figures.items()}
