"""The plans that an experiment asks for."""

from airmean.core.channel import Channel
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.errors import InputError
from airmean.files.plan_file import load_plan
from airmean.model.experiment import Experiment


def plans_for(
    experiment: Experiment, network: Network, channel: Channel, *, rounds: int
) -> list[Plan]:
    """Load the experiment's plan file, or plan each of its schemes for so many rounds."""
    if experiment.plan:
        return [load_own_plan(experiment, network.nodes)]
    from airmean.core.schemes import make_plans

    return make_plans(
        network,
        channel,
        schemes=experiment.scheme or ["tuned"],
        rounds=rounds,
        alpha_max=experiment.alpha_max,
        gamma_max=experiment.gamma_max,
        pcss=experiment.pcss,
    )


def load_own_plan(experiment: Experiment, nodes: tuple[str, ...]) -> Plan:
    """Load the experiment's plan file, and check it against the nodes, rounds and power cap."""
    assert experiment.plan is not None
    plan = load_plan(experiment.plan).for_nodes(nodes)
    if experiment.rounds not in (None, plan.rounds):
        raise InputError(
            f"{experiment.plan} has steps for {plan.rounds:,} rounds, not {experiment.rounds:,}; "
            "leave --rounds out, or design the plan again"
        )
    if plan.alpha.max() > experiment.alpha_max * (1 + 1e-9):
        raise InputError(
            f"{experiment.plan}: node {plan.nodes[plan.alpha.argmax()]} sends "
            f"{plan.alpha.max():g} mW, over the cap of {experiment.alpha_max:g}; "
            "lower its alpha, or raise --alpha-max"
        )
    return plan
