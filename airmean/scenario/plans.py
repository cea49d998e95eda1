"""The plans that an experiment asks for."""

import logging
from dataclasses import replace

from airmean.channel.channel import Channel
from airmean.core.choices import MAX_ROUNDS, PAPER_SCHEMES, Scheme, Weights
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.rule import Rule
from airmean.errors import InputError, RuleError
from airmean.experiment.keys import STEP_KEYS, Experiment
from airmean.files.plan_file import load_plan
from airmean.planning.schemes import PaperSteps, make_plans
from airmean.rules.loading import rule_of
from airmean.system.tracebacks import raised_at

logger = logging.getLogger(__name__)

_CAP_ROUNDING = 1 + 1e-9


def plans_for(
    experiment: Experiment,
    network: Network,
    channel: Channel,
    *,
    rounds: int,
    rule: Rule | None = None,
) -> list[Plan]:
    """Load the experiment's plan file, or plan each of its schemes for so many rounds.

    A rule with a ``tune`` of its own makes the plan ``tuned``. By default it is the experiment's.
    """
    weights = _possible_weights(experiment, channel)
    if experiment.plan:
        return [_with_weights(load_own_plan(experiment, network.nodes), weights)]
    rule = rule_of(experiment) if rule is None else rule
    schemes = experiment.scheme or ("tuned",)
    cap_mw = _power_cap_mw(experiment, channel)
    plans: dict[Scheme, Plan] = {}
    if "tuned" in schemes and (own := _rules_plan(rule, network, channel, rounds, cap_mw)):
        plans["tuned"] = _with_weights(own, weights)
    if others := [scheme for scheme in schemes if scheme not in plans]:
        made = make_plans(
            network,
            channel,
            schemes=others,
            rounds=rounds,
            alpha_max=cap_mw,
            gamma_max=experiment.gamma_max,
            pcss=experiment.pcss,
            weights=weights,
            steps=paper_steps(experiment),
        )
        plans |= zip(others, made, strict=True)
    if experiment.fit_steps:
        from airmean.sim.fitted_steps import fit_steps

        for scheme in plans.keys() & PAPER_SCHEMES:
            plans[scheme] = fit_steps(
                plans[scheme], network, channel, schedule_seed=experiment.seed
            )
    return [plans[scheme] for scheme in schemes]


def paper_steps(experiment: Experiment) -> PaperSteps:
    """Give the steps that an experiment sets for the paper's schemes."""
    return PaperSteps(**{key: getattr(experiment, key) for key in STEP_KEYS})


def _possible_weights(experiment: Experiment, channel: Channel) -> Weights | None:
    """Give the weights that every plan must have, or None to leave that to each."""
    if not channel.model.on_radios:
        return "sounded"
    if channel.model.measures_links:
        return experiment.weights
    if experiment.weights == "live":
        logger.warning(
            "--weights live needs the links to be measured in the rounds, and a listener cannot "
            "tell so many senders apart; the weights are sounded, unless you give --bins 2000",
        )
    return "sounded"


def _power_cap_mw(experiment: Experiment, channel: Channel) -> float:
    most_mw = channel.model.max_power_mw
    if experiment.alpha_max <= most_mw * _CAP_ROUNDING:
        return experiment.alpha_max
    if experiment.alpha_max != Experiment().alpha_max:
        logger.warning(
            "--alpha-max is %g mW, and a Pluto sends at most %.3g on this waveform, so plans keep "
            "to that; for other radios, set bench.max_power_mw",
            *(experiment.alpha_max, most_mw),
        )
    return most_mw


def _with_weights(plan: Plan, weights: Weights | None) -> Plan:
    return plan if weights is None else replace(plan, weights=weights)


def _rules_plan(
    rule: Rule, network: Network, channel: Channel, rounds: int, cap_mw: float
) -> Plan | None:
    """Ask a rule for its plan, and hold that to the rounds and the power cap."""
    if not 1 <= rounds <= MAX_ROUNDS:
        raise InputError(f"rounds is {rounds:,}; give 1 to {MAX_ROUNDS:,}")
    method = f"{type(rule).__name__}.tune"
    try:
        plan: object = rule.tune(network, channel, rounds=rounds, alpha_max=cap_mw)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        line = raised_at(error, rule.tune)
        problem = f"{method} raised {type(error).__name__} ({error!s:.300})"
        raise RuleError(f"{line}: {problem}" if line else problem) from error
    if plan is None:
        return None
    if not isinstance(plan, Plan):
        raise RuleError(f"{method} gave {plan!r:.60} in place of an airmean.Plan or None")
    if plan.rounds != rounds:
        raise RuleError(f"{method} gave steps for {plan.rounds:,} rounds, not {rounds:,}")
    if plan.alpha.max() > cap_mw * _CAP_ROUNDING:
        raise RuleError(
            f"{method} gave node {plan.nodes[plan.alpha.argmax()]} {plan.alpha.max():g} mW, "
            f"over the cap of {cap_mw:g}"
        )
    return plan.for_nodes(network.nodes)


def load_own_plan(experiment: Experiment, nodes: tuple[str, ...]) -> Plan:
    """Load the experiment's plan file, and check it against the nodes, rounds and power cap."""
    assert experiment.plan is not None
    plan = load_plan(experiment.plan).for_nodes(nodes)
    if experiment.rounds not in (None, plan.rounds):
        raise InputError(
            f"{experiment.plan} has steps for {plan.rounds:,} rounds, not {experiment.rounds:,}; "
            "leave --rounds out, or design the plan again"
        )
    if plan.alpha.max() > experiment.alpha_max * _CAP_ROUNDING:
        raise InputError(
            f"{experiment.plan}: node {plan.nodes[plan.alpha.argmax()]} sends "
            f"{plan.alpha.max():g} mW, over the cap of {experiment.alpha_max:g}; "
            "lower its alpha, or raise --alpha-max"
        )
    return _with_weights(plan, experiment.weights)
