"""The set of allowed controls, and maps onto it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lorentz_gym.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class ControlSet:
    """A product of balls. An interval is a ball of one control, a disc a ball of two.

    Every method takes arrays of shape (..., m). An *action* is a control measured from the
    centre of its ball in units of the radius.
    """

    names: tuple[str, ...]
    centre: Array
    radius: Array
    ball: Array  # the index of each control's ball
    is_angle: Array  # whether a control was given a period, which is then twice its radius

    def action(self, controls: Array) -> Array:
        """The actions of `controls`. An angle is taken round to lie within [−1, 1]."""
        actions = (controls - self.centre) / self.radius
        return np.where(self.is_angle & (np.abs(actions) > 1), (actions + 1) % 2 - 1, actions)

    def from_action(self, actions: Array) -> Array:
        """Clip to [−1, 1], then pull what lies outside a disc radially onto its rim."""
        return self.clip(self.centre + self.radius * np.clip(actions, -1, 1))

    def reach(self, controls: Array) -> Array:
        """For each control, its ball's distance from the centre: 1 on the bound."""
        return self._bounded_norms(self.action(controls))

    def clip(self, controls: Array) -> Array:
        """The nearest allowed controls."""
        reach = self.reach(controls)
        pulled = self.centre + (controls - self.centre) / np.maximum(reach, 1)
        return np.where(reach > 1, pulled, controls)

    @property
    def same_ball(self) -> Array:
        """The (m, m) matrix that is 1 where two controls share a ball."""
        return (self.ball[:, None] == self.ball).astype(float)

    @property
    def has_disc(self) -> bool:
        """Whether the first controls share a ball."""
        return bool(self.same_ball[0].sum() > 1)

    def _norms(self, vectors: Array) -> Array:
        return np.sqrt(vectors**2 @ self.same_ball)

    def _bounded_norms(self, vectors: Array) -> Array:
        return self._norms(vectors) * ~self.is_angle

    def fold(self, free: Array) -> Array:
        """A smooth map u → u sin|u| / |u| of all space onto the set, for unconstrained solvers.

        An angle has no bound, and is only scaled.
        """
        return self.centre + self.radius * free * np.sinc(self._bounded_norms(free) / np.pi)

    def unfold(self, controls: Array, margin: float) -> Array:
        """The inverse of `fold`, kept `margin` inside the bounds, where its slope vanishes."""
        reach = np.maximum(self.reach(controls), 1e-12)
        stretch = np.arcsin(np.minimum(reach, 1 - margin)) / reach
        return (controls - self.centre) / self.radius * stretch

    def fold_gradient(self, free: Array, gradient: Array) -> Array:
        """Turn a gradient with respect to `fold(free)` into one with respect to `free`."""
        norm = np.maximum(self._bounded_norms(free), 1e-12)
        direction, scaled = free * ~self.is_angle / norm, gradient * self.radius
        radial = direction * ((scaled * direction) @ self.same_ball)
        return np.cos(norm) * radial + np.sin(norm) / norm * (scaled - radial)

    def best_gain(self, controls: Array, gradient: Array) -> float:
        """The most that a linear function with this `gradient` gains over `controls`, in the set.

        It is 0 exactly where no allowed change gains to first order. An angle may move half a turn.
        """
        scaled = gradient * self.radius
        farthest = self._norms(scaled) / self.same_ball.sum(1)
        return float((farthest - scaled * self.action(controls) * ~self.is_angle).sum())

    def extremes(self) -> Array:
        """A fixed spread of controls (n, m) on the bounds, and the centre."""
        size = len(self.names)
        directions = np.random.default_rng(0).standard_normal((24, size))
        directions = np.concatenate([directions, -directions, np.eye(size), -np.eye(size)])
        actions = directions / np.maximum(self._norms(directions), 1e-300)
        return self.centre + self.radius * np.unique([*actions, np.zeros(size)], axis=0)

    def describe(self, control: Sequence[float] | Array) -> str:
        """A control as text, like 'a = 4, b = 0'."""
        return ", ".join(f"{n} = {v:.7g}" for n, v in zip(self.names, control, strict=True))

    def describe_bounds(self) -> str:
        """The bounds as text."""
        parts = []
        for ball in np.unique(self.ball):
            members = np.flatnonzero(self.ball == ball)
            names = ", ".join(self.names[index] for index in members)
            centre, radius = self.centre[members[0]], self.radius[members[0]]
            if self.is_angle[members[0]]:
                parts.append(f"{names} of period {2 * radius:g}")
            elif len(members) == 1:
                parts.append(f"{names} in [{centre - radius:g}, {centre + radius:g}]")
            else:
                parts.append(f"|({names})| ≤ {radius:g}")
        return "; ".join(parts)
