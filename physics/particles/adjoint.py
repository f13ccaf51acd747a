"""A finite ensemble whose step can be differentiated, with its noise held fixed."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import sympy

from lorentz_gym.physics.definition.equations import Equations, derivative
from lorentz_gym.physics.particles.bias import measured_scheme
from lorentz_gym.physics.particles.ensemble import ParticleEnsembles, Sampler
from lorentz_gym.physics.particles.kernel import PREAMBLE, STEP, Heun, Variant, indented, row
from lorentz_gym.physics.particles.scheme import Scheme
from lorentz_gym.physics.particles.start import stationary_sampler
from lorentz_gym.physics.particles.vector_noise import BLOCK
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array
from lorentz_gym.runtime.compiler import compile_source

_NUDGE = 0.01  # of a control's range, over which a kink that it moves is smoothed

# Rows of the scratch array: positions, noise, the slopes by the positions, those by the controls.
_SOURCE = """

@entry_point(
    "void({real}[:, ::1], u4[::1], f8[:, ::1], f8[:, ::1], f8, i8, f8[::1], f8[::1], f8[:, ::1],"
    " f8[::1])"
)
def pull_back(
    positions, stream, controls, constants, duration, substeps, nudges, prices, slopes, by_control
):
    rows = np.empty((3 * {dimension} + {controls}) * BLOCK, real)
    history = np.empty((substeps, 2 * {dimension} * BLOCK), real)
    member, h = 0, duration / max(substeps, 1)
{constants}
    for first in range(0, positions.shape[1], BLOCK):
        for axis in range({dimension}):
            for i in range(BLOCK):
                rows[uint64(axis * BLOCK + i)] = positions[axis, uint64(first + i)]
                rows[uint64((2 * {dimension} + axis) * BLOCK + i)] = slopes[axis, uint64(first + i)]
        for i in range({controls} * BLOCK):
            rows[3 * {dimension} * BLOCK + i] = 0
        for step in range(substeps):
            for axis in range({dimension}):
                fill_normal(stream, rows, ({dimension} + axis) * BLOCK)
            for i in range(2 * {dimension} * BLOCK):
                history[step, i] = rows[i]
            for i in range(BLOCK):
{forward}
        for i in range(BLOCK):
{after}
        for step in range(substeps - 1, -1, -1):
            for i in range(2 * {dimension} * BLOCK):
                rows[i] = history[step, i]
            for i in range(BLOCK):
{backward}
        for axis in range({dimension}):
            for i in range(BLOCK):
                rows[uint64(axis * BLOCK + i)] = positions[axis, uint64(first + i)]
        for i in range(BLOCK):
{before}
        for axis in range({dimension}):
            for i in range(BLOCK):
                slopes[axis, uint64(first + i)] = rows[uint64((2 * {dimension} + axis) * BLOCK + i)]
        for k in range({controls}):
            by_control[k] += total(rows, (3 * {dimension} + k) * BLOCK, BLOCK)
"""


class Step(NamedTuple):
    """What `pull_back` needs of a step, and the step's readings, as in `Ensembles`."""

    positions: Array
    stream: Array
    control: Array
    duration: float
    readings: Array


class DifferentiableEnsemble(ParticleEnsembles):
    """One ensemble of whole blocks of particles, which starts in the stationary state."""

    def __init__(
        self,
        system: System,
        particles: int,
        start: Callable[[System], Sampler] = stationary_sampler,
        scheme: Callable[[System], Scheme] = measured_scheme,
    ) -> None:
        super().__init__(system, 1, BLOCK * math.ceil(particles / BLOCK), start, 1, scheme)

    def step(self, control: Array, duration: float) -> Step:
        """Jump to `control` (m,), and hold it for `duration` ≥ 0."""
        before, control = (self._positions[0].copy(), self._streams[0].copy()), np.array([control])
        self.advance(np.arange(1), control, duration)
        return Step(*before, control, duration, self.readings[0].copy())

    def pull_back(self, step: Step, by_positions: Array, by_readings: Array) -> tuple[Array, Array]:
        """From gradients by a step's last positions (d, particles) and by its readings, those by
        its first positions and by its control.
        """
        slopes, by_control = self.particles * np.array(by_positions, float), 0 * step.control[0]
        _adjoint_kernel(self.system.equations, self._variant)(
            step.positions,
            step.stream.copy(),
            step.control,
            self._constants,
            step.duration,
            self._schemes[0].substeps(step.duration),
            _NUDGE * self.system.controls.radius,
            np.array(by_readings, float),
            slopes,
            by_control,
        )
        return slopes / self.particles, by_control / self.particles


@functools.lru_cache(maxsize=32)
def _adjoint_kernel(equations: Equations, variant: Variant) -> Callable[..., None]:
    x, controls, d = equations.coordinates, equations.controls, len(equations.coordinates)
    prices = sympy.symbols(f"price:{3 + len(equations.moments)}", real=True)
    nudges = sympy.symbols(f"nudge:{len(controls)}", positive=True)
    weights = sympy.symbols(f"weight:{d}", real=True)
    heun = Heun(equations, variant, weights)
    widths = dict.fromkeys(x, heun.kick) | dict(zip(controls, nudges, strict=True))
    targets = [row(2 * d + k) for k in range(d + len(controls))]

    def slopes(value: sympy.Expr, point: Iterable[sympy.Symbol], smoothed: bool) -> list[str]:
        """Lines for `slope<k>`. A drift's jump at a kink has a slope only across some width."""
        found = []
        for variable, width in widths.items():
            if smoothed and any(switch.has(variable) for switch in equations.switches):
                up, down = (value.xreplace({variable: variable + s * width}) for s in (1, -1))
                found.append((up - down) / (2 * width))
            else:
                found.append(derivative(value, variable))
        return heun.printer.assignments(
            {f"slope{k}": heun.at(point, s) for k, s in enumerate(found)}
        )

    load = [f"{symbol} = {row(axis)}" for axis, symbol in enumerate(x)]
    add = [f"{target} += slope{k}" for k, target in enumerate(targets)]
    forward = load + heun.lines([row(d + axis) for axis in range(d)], None)
    stage = sympy.Add(*(w * v for w, v in zip(weights, equations.drift, strict=True)))
    stage = STEP * (stage + prices[2] * equations.input_power / 2)
    smoothed = not equations.walls  # beyond a wall the formulas may not be defined

    backward = [*forward]
    backward += [f"{targets[a]} *= z{a}_sign" for a in range(d) if heun.has_wall(a)]
    signs = [f" * y{axis}_sign" * heun.has_wall(axis) for axis in range(d)]
    backward += [f"weight{a} = real(0.5) * {targets[a]}{signs[a]}" for a in range(d)]
    backward += slopes(stage, heun.trial, smoothed)
    backward += [f"slope{a} = slope{a}{signs[a]}" for a in range(d)]
    backward += [f"weight{a} = real(0.5) * {targets[a]} + slope{a}" for a in range(d)]
    backward += add + slopes(stage, x, smoothed) + add

    observed = zip([prices[1], *prices[3:]], [equations.potential, *equations.moments], strict=True)
    after = load + slopes(sympy.Add(*(p * value for p, value in observed)), x, False) + add
    before = load + slopes(prices[0] * equations.potential, x, False) + add
    inputs = [f"{symbol} = prices[{k}]" for k, symbol in enumerate(prices)]
    inputs += [f"{symbol} = nudges[{k}]" for k, symbol in enumerate(nudges)]
    source = _SOURCE.format(
        real=variant.real,
        dimension=d,
        controls=len(controls),
        forward=indented(forward + [f"{row(axis)} = z{axis}" for axis in range(d)], 4),
        after=indented(after, 3),
        backward=indented(backward, 4),
        before=indented(before, 3),
        constants=indented(inputs + heun.constant_lines(), 1),
    )
    return compile_source(PREAMBLE.format(imports=heun.printer.imports) + source).pull_back
