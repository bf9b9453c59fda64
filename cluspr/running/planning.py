"""Runs an offline algorithm on a scenario."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

from cluspr.algorithms import check_options, offline_algorithm, price_options, takes_option
from cluspr.algorithms.common.progress import watched
from cluspr.algorithms.common.refusals import despite_refusals
from cluspr.allocation import Allocation
from cluspr.errors import InputError
from cluspr.model import Plan, Rejection, Scenario
from cluspr.network import Network
from cluspr.validation import validate


def plan(scenario: Scenario, algorithm: str = "cluspr", *, seed: int = 0, **options: Any) -> Plan:
    """Place instances and route every flow at once. The same seed gives the same plan.

    Flows that have times each start on arrival, but are planned as if all ran together, on instances that never stop.
    The scenario's prices, if it has any, are the defaults of the options with their names.
    Raises InputError for a faulty scenario, an unknown algorithm, or an option that it does not take.
    """
    validate(scenario)
    run = offline_algorithm(algorithm)
    if takes_option(algorithm, "seed"):
        options["seed"] = seed
    options = price_options(algorithm, scenario.prices) | options
    check_options(algorithm, options)
    if online := scenario.online:
        logging.getLogger("cluspr").warning(
            "%s is offline, so it plans as if all flows ran at once; simulate lets them come and go", algorithm
        )
    allocation = Allocation(Network(scenario.nodes, scenario.links), scenario.nf_types)
    with watched(algorithm, "routing flows", lambda: len(allocation.routes) / max(len(scenario.flows), 1)):
        details = despite_refusals(partial(run, **options), scenario.flows, allocation, offline=True)
    if not isinstance(details, dict | None):
        raise InputError(f"{algorithm} must return a dict of details or None, and returned a {type(details).__name__}")
    routes = allocation.routes
    admitted = [flow for flow in scenario.flows if flow.id in routes]
    return Plan(
        algorithm,
        tuple(allocation.instances.values()),
        tuple(replace(routes[flow.id], start_s=flow.arrival_s) if online else routes[flow.id] for flow in admitted),
        tuple(
            Rejection(flow.id, allocation.take_rejection(flow.id)) for flow in scenario.flows if flow.id not in routes
        ),
        details or {},
    )
