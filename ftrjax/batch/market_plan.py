from numbers import Integral
from typing import Literal, get_args

from ftrjax.batch.plan import Plan
from ftrjax.errors import InputError
from ftrjax.market.types import Method


def market_plan(
    count: int, method: Method, certify: int | Literal["all"] = 0, time_limit: float = 60.0
) -> Plan:
    """The checked plan for `count` auctions."""
    if method not in get_args(Method):
        raise InputError(f"method {method!r} is unknown. Choose nash, joint or truthful.")
    if certify != "all" and not (isinstance(certify, Integral) and certify >= 0):
        raise InputError(f"--certify {certify}: give a number of scenarios, or all.")
    if not time_limit > 0:
        raise InputError(f"--time-limit {time_limit}: give a number of seconds above 0.")
    sample = count if certify == "all" else min(int(certify), count)
    return Plan("market", method, (), sample, time_limit)
