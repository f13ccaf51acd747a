"""Write a system's particle kernel, around its `Substep`."""

import functools
from collections.abc import Callable, Iterable

from lorentz_gym.physics.definition.equations import Equations
from lorentz_gym.physics.particles.substep import Substep, Variant
from lorentz_gym.physics.particles.vector_noise import BLOCK
from lorentz_gym.runtime.compiler import compile_source

PREAMBLE = """\
import math

import numpy as np
from numpy import uint64

from lorentz_gym.physics.particles.vector_noise import BLOCK, fill_normal
from lorentz_gym.runtime.compiler import entry_point, summing
{imports}


@summing
def total(rows, first, count):
    result = 0.0
    for i in range(count):
        result += rows[uint64(first + i)]
    return result
"""

# All that a block needs sits in one array at constant offsets, so that LLVM sees no aliasing.
_SOURCE = """\
from lorentz_gym.physics.particles.vector_queue import (
    FINISHED, await_briefly, fetch_add, open_queue, take,
)


@entry_point(
    "b1(i8, i8[::1], i8[::1], {real}[:, :, ::1], i8, u4[:, ::1], f8[:, ::1], f8[:, ::1], f8,"
    " i8[::1], i8, f8[:, ::1], f8[:, :, ::1])"
)
def advance(
    rank, queue, members, positions, count, streams, controls, constants, duration, substeps,
    draws, readings, tally,
):
    rows = np.empty(({rows} + {dimension}) * BLOCK, real)
    if rank == 0:
        open_queue(queue, members.size)
    while True:
        ticket = take(queue, members.size, rank)
        if ticket < 0:
            break
        member = members[ticket]
        stream, h = streams[member], duration / max(substeps[member], 1)
{constants}
        for k in range({readings}):
            readings[member, k] = 0.0
        for first in range(0, count, BLOCK):
            for axis in range({dimension}):
                for i in range(BLOCK):
                    rows[uint64(axis * BLOCK + i)] = positions[member, axis, uint64(first + i)]
            for i in range(BLOCK):
{before}
            for _ in range(substeps[member]):
                for k in range(draws * {dimension}):
                    row = {dimension} + k if k < {dimension} else {rows} - {dimension} + k
                    fill_normal(stream, rows, row * BLOCK)
                for i in range({dimension} * BLOCK if draws > 1 else 0):
                    both = rows[{dimension} * BLOCK + i] + rows[{rows} * BLOCK + i]
                    rows[{dimension} * BLOCK + i] = both * real(0.5**0.5)
                for i in range(BLOCK):
{substep}
            for i in range(BLOCK):
{after}
            for axis in range({dimension}):
                for i in range(BLOCK):
                    positions[member, axis, uint64(first + i)] = rows[uint64(axis * BLOCK + i)]
            live = min(BLOCK, count - first)
            for k in range({readings}):
                readings[member, k] += total(rows, (2 * {dimension} + k) * BLOCK, live)
            for k in range(tally.shape[1]):
                for i in range(live):
                    tally[member, k, first + i] = rows[(2 * {dimension} + k) * BLOCK + i]
        for k in range({readings}):
            readings[member, k] /= count
        fetch_add(queue, FINISHED, 1)
    if rank or not await_briefly(queue, members.size):
        return False
    finite = True
    for member in members:
        for k in range({readings}):
            finite &= math.isfinite(readings[member, k])
    return finite
"""


@functools.lru_cache(maxsize=64)
def particle_kernel(equations: Equations, variant: Variant) -> Callable[..., bool]:
    """The compiled `advance`. It serves every value of the parameters and controls.

    Threads share the members through `queue`. The one of `rank` 0 opens it, and returns True if
    it saw all of them finish with finite readings.
    """
    return compile_source(kernel_source(equations, variant)).advance


def kernel_source(equations: Equations, variant: Variant) -> str:
    """Rows of the scratch array: positions, noise, and then the readings, as in `Ensembles`."""
    x, d = equations.coordinates, len(equations.coordinates)
    scheme = Substep(equations, variant)
    printer, first = scheme.printer, 2 * d + equations.first_moment
    load = [f"{symbol} = {row(axis)}" for axis, symbol in enumerate(x)]
    flows = [row(index) for index in range(2 * d + 2, first)]
    observed = {row(first + k): each for k, each in enumerate(equations.observables)}
    before = printer.assignments({row(2 * d): equations.potential} | dict.fromkeys(flows, 0))
    after = printer.assignments({row(2 * d + 1): equations.potential, **observed})
    substep = scheme.lines([row(d + axis) for axis in range(d)], flows)
    substep += [f"{row(axis)} = z{axis}" for axis in range(d)]
    return PREAMBLE.format(imports=printer.imports) + _SOURCE.format(
        real=variant.real,
        dimension=d,
        readings=equations.reading_count,
        rows=2 * d + equations.reading_count,
        constants=indented(scheme.constant_lines(), 2),
        before=indented(load + before, 4),
        substep=indented(load + substep, 5),
        after=indented(load + after, 4),
    )


def row(index: int) -> str:
    return f"rows[{index * BLOCK} + i]"


def indented(lines: Iterable[str], levels: int) -> str:
    return "\n".join("    " * levels + line for line in lines)
