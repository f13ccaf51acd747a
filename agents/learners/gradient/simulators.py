"""Differentiable twins of the two back ends, derived from the same system definition."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import sympy
import torch
from torch import Tensor

from lorentz_gym.physics.definition.formulas import FUNCTIONS
from lorentz_gym.physics.density.fitting import ROUGH, representation_for
from lorentz_gym.physics.density.representation import Representation
from lorentz_gym.physics.density.stationary import starting_state
from lorentz_gym.physics.particles.ensemble import substeps_for
from lorentz_gym.physics.particles.start import stationary_sampler
from lorentz_gym.physics.survey import observation_frame
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array


class Simulator(Protocol):
    """One ensemble. Its `state` is a float64 tensor on the CPU, which carries gradients."""

    state: Tensor

    def reset(self, rng: np.random.Generator) -> None:
        """Go to the stationary state of the first control."""

    def advance(self, control: Tensor, duration: float) -> Tensor:
        """The readings, as in `Ensembles`: ⟨U⟩ after the jump, ⟨U⟩ at the end, W_nc, moments."""

    def cut(self, controls: Tensor) -> None:
        """Forget the gradient's history. `controls` are the latest that were played."""


class _DensityStep(torch.autograd.Function):
    """The density back end's own step, with its exact adjoint as the backward pass."""

    @staticmethod
    def forward(
        ctx: Any, state: Tensor, control: Tensor, owner: "DensitySimulator", duration: float
    ) -> tuple[Tensor, Tensor]:
        ctx.source, ctx.control, ctx.duration = (
            owner.space,
            control.numpy()[None],
            np.array([duration]),
        )
        window = owner.space.following(state.numpy())
        readings = np.empty((1, 3 + len(window.moments)))
        ctx.space, ctx.states = window.hold(
            window.adopt(state.numpy(), ctx.source), ctx.control, ctx.duration, readings
        )
        owner.space = ctx.space
        return torch.from_numpy(ctx.states[1]), torch.from_numpy(readings[0])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None, None]:
        space, (of_state, of_readings) = ctx.space, (g.numpy() for g in gradients)
        earlier, of_fields = space.pull_back(
            ctx.states,
            space.fields(ctx.control),
            ctx.duration,
            of_readings[None, :3].copy(),
            of_state + of_readings[3:] @ space.moments,
        )
        of_control = space.control_gradient(ctx.control, of_fields)[0]
        # Mass is conserved, so a constant does nothing. Without it, a window's edge does no harm.
        earlier = ctx.source.adopt_observable(
            earlier - (earlier @ ctx.states[0]) * space.mass, space
        )
        return torch.from_numpy(earlier), torch.from_numpy(of_control), None, None


class DensitySimulator:
    """Runs on a rough grid that grows with the policy's needs. Scores use a finer one."""

    def __init__(self, system: System) -> None:
        self._system, self._cuts = system, 0
        self._recent: deque[Array] = deque(maxlen=4)
        self.space: Representation = representation_for(system, system.start[None], ROUGH)
        self.state = torch.empty(0)

    def reset(self, rng: np.random.Generator) -> None:
        source, state = starting_state(self._system)
        self._settle(self.space, source, state)

    def _settle(self, space: Representation, source: Representation, state: Array) -> None:
        while (better := space.repaired(space.adopt(state, source)[None])) is not space:
            space = better
        self.space, self.state = space, torch.from_numpy(space.adopt(state, source))

    def advance(self, control: Tensor, duration: float) -> Tensor:
        self.state, readings = _DensityStep.apply(self.state, control, self, duration)
        return readings

    def cut(self, controls: Tensor) -> None:
        self.state = self.state.detach()
        self._cuts += 1
        self._recent.append(controls.numpy())
        if self._cuts % 20 == 0 and self._system.dimension == 2:
            # A grid only ever grows, so now and then fit it to the policy anew.
            snug = representation_for(self._system, np.vstack([*self._recent]), ROUGH)
            self._settle(snug, self.space, self.state.numpy())


class ParticleSimulator:
    """Heun's method in torch, with the noise held fixed under differentiation."""

    def __init__(self, system: System, particles: int) -> None:
        self._system, self._particles, equations = system, particles, system.equations
        self._energy = self._function([equations.potential])
        self._observed = self._function([equations.potential, *equations.moments])
        self._rates = self._function([*equations.drift, equations.input_power])
        self.state = torch.empty(0)

    def _function(self, expressions: Sequence[sympy.Expr]) -> Callable[[Tensor, Tensor], Tensor]:
        system, equations = self._system, self._system.equations
        values = system.constants(observation_frame(system))
        numbers = dict(
            zip(equations.parameters + equations.frame, map(sympy.Float, values), strict=True)
        )
        function = sympy.lambdify(
            [equations.coordinates, equations.controls],
            [
                expression.xreplace(numbers | {sympy.pi: sympy.Float(math.pi)})
                for expression in expressions
            ],
            [{name: getattr(torch, name) for name in (*FUNCTIONS, "sign")} | {"Abs": torch.abs}],
            sympy.printing.StrPrinter(),
            cse=True,
        )

        def evaluate(positions: Tensor, control: Tensor) -> Tensor:
            rows = function(positions.unbind(), control.unbind())
            shape = positions.shape[1:]
            return torch.stack(
                [torch.as_tensor(row, dtype=torch.float64).expand(shape) for row in rows]
            )

        return evaluate

    def reset(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self.state = torch.from_numpy(stationary_sampler(self._system)(rng, self._particles))

    def advance(self, control: Tensor, duration: float) -> Tensor:
        x, w_nc = self.state, torch.zeros(1, dtype=torch.float64)
        jumped = self._energy(x, control).mean(1)
        substeps = substeps_for(self._system, duration) if duration else 0
        for _ in range(substeps):
            h = duration / substeps
            spread = math.sqrt(2 * self._system.diffusion * h)
            kicked = x + torch.from_numpy(self._rng.normal(0, spread, x.shape))
            rates = self._rates(x, control)
            rates = h / 2 * (rates + self._rates(kicked + h * rates[:-1], control))
            x, w_nc = kicked + rates[:-1], w_nc + rates[-1].mean()
        self.state, observed = x, self._observed(x, control).mean(1)
        return torch.cat([jumped, observed[:1], w_nc, observed[1:]])

    def cut(self, controls: Tensor) -> None:
        self.state = self.state.detach()
