"""The numbers of a tuned rule, for JSON and in words. Routes are numbered from 1."""

import math
from typing import Any

from aoi_cli.terminal import explain
from aoi_env.spaces.actions import route_numbers
from baselines.rules.periodic import PeriodicRule
from baselines.rules.thresholds import ROW_NAMES, ThresholdRule
from baselines.rules.timeout import TimeoutRule

_SPACING_ROWS = ("spacings", "timeouts", "backoffs")  # The spacing rule has no use for the others.
_NEVER_DUE = 1000  # In multiples of the rule's mean age. A route with a longer spacing is in effect unused.
_SELDOM = 0.005  # A smaller share of the packets shows as 0% in a table.


def rule_numbers(policy: object) -> dict[str, Any] | None:
    """None for any other policy."""
    if isinstance(policy, PeriodicRule):
        return {"kind": "periodic", "routes": route_numbers(policy.mask), "period": policy.period}
    if isinstance(policy, TimeoutRule):
        numbers = {"threshold": policy.threshold, "timeout": policy.timeout, "backoff": policy.backoff}
        return {"kind": "timeout", "routes": route_numbers(policy.mask)} | numbers
    if isinstance(policy, ThresholdRule):
        names = _SPACING_ROWS if policy.kind == "spacing" else ROW_NAMES
        rows = {name: getattr(policy, name).tolist() for name in names}
        if policy.savings is not None:
            rows["savings"] = dict(zip(ROW_NAMES, policy.savings.tolist(), strict=True))
        return {"kind": policy.kind} | rows
    return None


def _under_way(timeout: float, backoff: float) -> str:
    times = [f"{timeout:.5g}"] * bool(timeout) + [f"{backoff:.4g} times the age at its send"] * bool(backoff)
    return f"has been under way for {' + '.join(times) or 0}"


def _when_free(timeout: float, backoff: float) -> list[str]:
    if math.isinf(timeout):
        return ["it is idle"]
    return [f"it is idle or its packet {_under_way(timeout, backoff)}"] if timeout or backoff else []


def _route_in_words(rule: ThresholdRule, route: int) -> list[str]:
    spacing, timeout, backoff, age, join_age, join_timeout = rule.table[:, route]
    sentences = []
    if spacing < _NEVER_DUE * rule.performance.age:
        conditions = [f"the age is at least {age:.4g}"] * bool(age)
        conditions += [f"the newest sample is {spacing:.4g} old"] * bool(spacing)
        conditions += _when_free(timeout, backoff)
        is_seldom = math.isfinite(rule.performance.cost) and rule.performance.route_shares[route] < _SELDOM
        seldom = " That hardly ever happens." if is_seldom else ""
        sentences.append(f"Send on route {route + 1} once {', and '.join(conditions)}.{seldom}")
    if math.isfinite(join_age):
        conditions = [f"the age is at least {join_age:.4g}"] * bool(join_age) + _when_free(join_timeout, backoff)
        when = f", if {', and '.join(conditions)}" if conditions else ", even if it is busy"
        sentences.append(f"Add route {route + 1} to any other route's send{when}.")
    return sentences or [f"Leave route {route + 1} unused."]


def rule_in_words(policy: object) -> list[str]:
    """No sentences for any other policy."""
    if isinstance(policy, TimeoutRule | PeriodicRule):
        routes = [str(route) for route in route_numbers(policy.mask)]
        where = f"routes {'+'.join(routes)} together" if routes[1:] else f"route {routes[0]}"
        if isinstance(policy, PeriodicRule):
            return [f"Send on {where} every {policy.period:.5g}, whatever has arrived."]
        resend = f"replace a packet that {_under_way(policy.timeout, policy.backoff)}"
        return [f"Send on {where} once the age is {policy.threshold:.4g}; {resend}."]
    if isinstance(policy, ThresholdRule) and policy.capacity:
        sentences = []
        for charge in sorted({policy.capacity, 2, 1}, reverse=True):
            at_charge = ThresholdRule.of(policy.tables[charge], policy.kind, policy.performance)
            sentences.append(f"With a charge of {charge}: {' '.join(rule_in_words(at_charge))}")
        between = "In between, a time has risen by the share sqrt(log(capacity / charge) / log(capacity)) of its range."
        return sentences + [between] * (policy.capacity > 3)
    if isinstance(policy, ThresholdRule):
        return [sentence for route in range(len(policy.spacings)) for sentence in _route_in_words(policy, route)]
    return []


def spell_out(heading: str, policy: object) -> None:
    explain(heading)
    for sentence in rule_in_words(policy):
        explain(sentence, indent="  ")
