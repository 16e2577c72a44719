"""Runs one version of a kernel for each number given, and prints the outcomes and what was compiled."""

import json
import logging
import sys
from collections.abc import Callable
from math import erf

from kalmand.estimation.native import Struct, entry_point, kernel, reference


class Holder(Struct):
    call: Callable[[float], float]


holder_at = reference(Holder)


def version(amount):
    @kernel
    def helper(x: float) -> float:
        if x < 0.0:
            raise OverflowError("below zero")
        # Long, and called twice, so that it is not inlined and keeps a symbol to clash by.
        for _ in range(int(x)):
            x = erf(erf(erf(erf(erf(erf(erf(erf(erf(erf(erf(erf(erf(erf(erf(erf(x))))))))))))))))
            x = erf(erf(erf(erf(erf(erf(erf(erf(erf(erf(erf(erf(erf(erf(erf(erf(x))))))))))))))))
        return amount + x

    def field(x: float) -> float:
        return helper(x) * helper(2.0 * x)

    return field


@entry_point
def call(address: float, x: float) -> float:
    return holder_at(address).call(x)


def outcome(holder, x):
    try:
        return call(holder.address, x)
    except OverflowError as error:
        return str(error)


if __name__ == "__main__":
    compiled, log = [], logging.getLogger("kalmand.estimation.native.loader")
    log.setLevel(logging.DEBUG)
    log.addFilter(lambda record: compiled.append(record.getMessage()))
    holders = [Holder(call=version(float(amount))) for amount in sys.argv[1:]]
    outcomes = [[outcome(holder, 0.0), outcome(holder, -1.0)] for holder in holders]
    print(json.dumps({"outcomes": outcomes, "compiled": len(compiled)}))
