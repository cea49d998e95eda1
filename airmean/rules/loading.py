"""From a user's choice to a rule that is ready to run, and what must be known of it beforehand."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from airmean.channel.channel import Channel
from airmean.core.agent import Agent, Step
from airmean.core.network import Network
from airmean.core.rule import Rule
from airmean.errors import InputError, RuleError
from airmean.rules.contents import own_copy
from airmean.rules.learner import Learner
from airmean.rules.mean import Mean
from airmean.rules.tdma import Tdma
from airmean.rules.track import Track
from airmean.rules.zoom import Zoom
from airmean.system.loading import find_code, instantiate

BUILT_IN: dict[str, type[Rule]] = {"mean": Mean, "track": Track, "zoom": Zoom, "tdma": Tdma}

# Any plan will do to count a rule's pairs, so these are merely typical.
_TRIAL_GAIN, _TRIAL_POWER_MW, _TRIAL_STEP = 1e-6, 1.0, 0.1

_Range = tuple[float | tuple[float, ...], float | tuple[float, ...]]


class RuleKeys(Protocol):
    """The keys of an experiment that make its rule."""

    @property
    def rule(self) -> str | Rule: ...  # noqa: D102
    @property
    def set(self) -> Mapping[str, Any]: ...  # noqa: D102
    @property
    def change_rate(self) -> float: ...  # noqa: D102


def load_rule(choice: str | Rule | type[Rule], arguments: Mapping[str, Any] | None = None) -> Rule:
    """Give the rule that a user named: built in, ``FILE.py:NAME``, ``MODULE:NAME``, or itself.

    Args:
        choice: The name, a class or an instance.
        arguments: For the rule's class, as ``--set`` gives them.
    """
    chosen = BUILT_IN.get(choice, choice) if isinstance(choice, str) else choice
    found = find_code(chosen, Rule, key="rule", built_in=BUILT_IN)
    rule: Rule = instantiate(found, key="rule", arguments=arguments)
    return rule


def rule_of(experiment: RuleKeys) -> Rule:
    """Give an experiment's rule, with its arguments and the keys that its plan depends on."""
    return with_change_rate(load_rule(experiment.rule, experiment.set), experiment.change_rate)


def with_change_rate(rule: Rule, change_rate: float) -> Rule:
    """Give a rule that tracks the rate to plan for. Any other comes back as it is."""
    if isinstance(rule, Track):
        rule = copy.copy(rule)
        rule.change_rate = change_rate
    return rule


def range_for(rule: Rule, given: _Range | None) -> _Range | None:
    """Give the range of a new experiment. That of a ``Learner`` follows from its bound."""
    if not isinstance(rule, Learner):
        return given
    if given is not None and not np.allclose(
        np.transpose(given), [-rule.bound, rule.bound], atol=0
    ):
        raise InputError(
            f"the range is {given[0]} to {given[1]}, but {type(rule).__name__} keeps its weights "
            f"within its bound of ±{rule.bound:g}; leave the range out, or change the bound"
        )
    return -rule.bound, rule.bound


def count_pairs(agent: Agent) -> int:
    """Find how many pairs of shares a rule sends, by trying a first round.

    The waveform depends on that number, and the plan on the waveform. So the agent may lack the
    plan's tables, and a rule that fails without them is tried on a plan for made-up links.
    """
    trial = replace(agent, rule=own_copy(agent.rule))
    state = trial.start()
    size = state["x"].size
    if type(agent.rule).send.__module__.startswith("airmean.rules."):
        return size
    step = Step(1, _TRIAL_STEP, _TRIAL_STEP, np.arange(agent.nodes) % 2 == 0)
    try:
        return trial.pairs_sent(state, step)
    except RuleError:
        pass
    try:
        return replace(trial, tables=_trial_tables(trial)).pairs_sent(state, step)
    except (Exception, SystemExit):
        return size  # The first real round reports whatever is wrong.


def _trial_tables(agent: Agent) -> Mapping[str, Any]:
    names = [
        agent.name if row == agent.index else f"{agent.name}+{row}" for row in range(agent.nodes)
    ]
    network = Network(tuple(names), _TRIAL_GAIN * (1 - np.eye(agent.nodes)))
    plan = agent.rule.tune(network, Channel(), rounds=agent.rounds, alpha_max=_TRIAL_POWER_MW)
    return plan.tables if plan else {}
