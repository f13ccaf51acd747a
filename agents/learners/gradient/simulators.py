"""The two back ends as torch functions, with their own adjoints as the backward pass."""

from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from lorentz_gym.physics.density.fitting import ROUGH, representation_for, resolved
from lorentz_gym.physics.density.representation import Representation
from lorentz_gym.physics.density.stationary import start_on
from lorentz_gym.physics.particles.adjoint import DifferentiableEnsemble, no_entropy_gradient
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.arrays import Array


class Simulator(Protocol):
    """One ensemble. Its `state` is a float64 tensor on the CPU, which carries gradients."""

    state: Tensor

    def reset(self, rng: np.random.Generator) -> None:
        """Go to the stationary state of the first control."""

    def advance(self, control: Tensor, duration: float) -> Tensor:
        """The readings, as in `Ensembles`: ⟨U⟩ after the jump, ⟨U⟩ at the end, flows, moments."""

    def entropy(self) -> Tensor:
        """That of the ensemble, with its gradient."""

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
        readings = np.empty((1, window.system.equations.reading_count))
        ctx.space, ctx.states = window.hold(
            window.adopt(state.numpy(), ctx.source), ctx.control, ctx.duration, readings
        )
        owner.space = ctx.space
        return torch.from_numpy(ctx.states[1]), torch.from_numpy(readings[0])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None, None]:
        space, (of_state, of_readings) = ctx.space, (g.numpy() for g in gradients)
        first = space.system.equations.first_moment
        earlier, of_fields = space.pull_back(
            ctx.states,
            space.fields(ctx.control),
            ctx.duration,
            of_readings[None, :first].copy(),
            of_state + of_readings[first:] @ space.moments,
        )
        of_control = space.control_gradient(ctx.control, of_fields)[0]
        # Mass is conserved, so a constant does nothing. Without it, a window's edge does no harm.
        earlier = ctx.source.adopt_observable(space.centred(earlier, ctx.states[0]), space)
        return torch.from_numpy(earlier), torch.from_numpy(of_control), None, None


class DensitySimulator:
    """Runs on a rough grid that grows with the policy's needs. Scores use a finer one."""

    def __init__(self, system: System) -> None:
        self._system, self._cuts = system, 0
        self._recent: deque[Array] = deque(maxlen=4)
        self.space: Representation = representation_for(system, system.start[None], ROUGH)
        self.state = torch.empty(0)

    def reset(self, rng: np.random.Generator) -> None:
        self._settle(self.space, start_on)

    def _settle(self, space: Representation, state_on: Callable[[Representation], Array]) -> None:
        self.space, state = resolved(space, lambda trial: (own := state_on(trial), own[None]))
        self.state = torch.from_numpy(state.copy())

    def advance(self, control: Tensor, duration: float) -> Tensor:
        self.state, readings = _DensityStep.apply(self.state, control, self, duration)
        return readings

    def entropy(self) -> Tensor:
        state = self.state.detach()
        slope = torch.from_numpy(self.space.entropy_slope(state.numpy()))
        return self.space.entropy(state.numpy()) + slope @ (self.state - state)

    def cut(self, controls: Tensor) -> None:
        self.state = self.state.detach()
        self._cuts += 1
        self._recent.append(controls.numpy())
        if self._cuts % 20 == 0 and self._system.dimension == 2:
            # A grid only ever grows, so now and then fit it to the policy anew.
            snug = representation_for(self._system, np.vstack([*self._recent]), ROUGH)
            self._settle(snug, lambda trial: trial.adopt(self.state.numpy(), self.space))


class _ParticleStep(torch.autograd.Function):
    """The particle back end's own step, with its noise held fixed in the backward pass."""

    @staticmethod
    def forward(
        ctx: Any, state: Tensor, control: Tensor, ensemble: DifferentiableEnsemble, duration: float
    ) -> tuple[Tensor, Tensor]:
        ctx.ensemble, ctx.step = ensemble, ensemble.step(control.numpy(), duration)
        return torch.from_numpy(ensemble.positions(0)), torch.from_numpy(ctx.step.readings)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None, None]:
        earlier, of_control = ctx.ensemble.pull_back(ctx.step, *(g.numpy() for g in gradients))
        return torch.from_numpy(earlier), torch.from_numpy(of_control), None, None


class ParticleSimulator:
    def __init__(self, system: System, particles: int) -> None:
        self._ensemble, self.state = DifferentiableEnsemble(system, particles), torch.empty(0)

    def reset(self, rng: np.random.Generator) -> None:
        self._ensemble.reset(0, rng)
        self.state = torch.from_numpy(self._ensemble.positions(0))

    def advance(self, control: Tensor, duration: float) -> Tensor:
        self.state, readings = _ParticleStep.apply(self.state, control, self._ensemble, duration)
        return readings

    def entropy(self) -> Tensor:
        raise no_entropy_gradient(self._ensemble.system)

    def cut(self, controls: Tensor) -> None:
        self.state = self.state.detach()
