"""A work queue that kernels on several threads draw from without the GIL.

A queue is two int64 counters: items taken, and items finished.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from lorentz_gym.physics.arrays import Array
from lorentz_gym.physics.compiler import inlined

TAKEN, FINISHED = range(2)


@intrinsic
def fetch_add(context: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Add to counters[index] atomically, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [arguments[1]]), arguments[2], "acq_rel")

    return types.int64(counters, types.intp, types.int64), generate


@inlined
def await_briefly(queue: Array, count: int) -> bool:
    """Spin for a fraction of a millisecond, which beats being woken. Is the queue finished?"""
    spins = 0
    while spins < 50_000 and fetch_add(queue, FINISHED, 0) < count:
        spins += 1
    return spins < 50_000
