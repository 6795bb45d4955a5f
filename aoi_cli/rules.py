"""The numbers of a tuned rule, for JSON and in words. Routes are numbered from 1."""

from typing import Any

from baselines.rules.spacing import SpacingRule
from baselines.rules.timeout import TimeoutRule

TUNED_RULES = ("timeout", "spacing")
_NEVER_DUE = 1000  # In multiples of the rule's cost. A route with a longer spacing is in effect unused.
_SELDOM = 0.005  # A smaller share of the packets shows as 0% in a table.


def _routes_of(rule: TimeoutRule) -> list[int]:
    return [route + 1 for route in range(rule.mask.bit_length()) if rule.mask >> route & 1]


def rule_numbers(policy: object) -> dict[str, Any] | None:
    """None for any other policy."""
    if isinstance(policy, TimeoutRule):
        numbers = {"threshold": policy.threshold, "timeout": policy.timeout, "backoff": policy.backoff}
        return {"kind": "timeout", "routes": _routes_of(policy)} | numbers
    if isinstance(policy, SpacingRule):
        rows = {"spacings": policy.spacings, "timeouts": policy.timeouts, "backoffs": policy.backoffs}
        return {"kind": "spacing"} | {name: row.tolist() for name, row in rows.items()}
    return None


def _resend(timeout: float, backoff: float) -> str:
    longer = f" + {backoff:.4g} times the age at its send" if backoff else ""
    return f"replace a packet that has been under way for {timeout:.5g}{longer}"


def rule_in_words(policy: object) -> list[str]:
    """A sentence for each route or route set; none for any other policy."""
    if isinstance(policy, TimeoutRule):
        routes = [str(route) for route in _routes_of(policy)]
        where = f"routes {'+'.join(routes)} together" if routes[1:] else f"route {routes[0]}"
        return [f"Send on {where} once the age is {policy.threshold:.4g}; {_resend(policy.timeout, policy.backoff)}."]
    if not isinstance(policy, SpacingRule):
        return []
    sentences = []
    by_route = zip(policy.spacings, policy.timeouts, policy.backoffs, policy.performance.route_shares, strict=True)
    for route, (spacing, timeout, backoff, share) in enumerate(by_route, 1):
        if spacing > _NEVER_DUE * policy.performance.cost:
            sentences.append(f"Leave route {route} unused.")
            continue
        when = f"once the newest sample is {spacing:.4g} old"
        if share < _SELDOM:
            when += ", which hardly ever happens"
        sentences.append(f"Send on route {route} {when}; {_resend(timeout, backoff)}.")
    return sentences
