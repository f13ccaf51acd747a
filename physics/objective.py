"""What is maximised, as weights of a step's readings."""

from typing import Any, NamedTuple

import numpy as np

from lorentz_gym.runtime.arrays import Array

W_OUT, W_NC, Q_OUT, BONUS = range(4)  # in totals. The heats of all baths but the last follow.


class Objective(NamedTuple):
    """The weights of the three energies in what is maximised."""

    w_out: float
    w_nc: float
    q_out: float

    def of(self, w_out: Any, w_nc: Any, q_out: Any, bonus: Any = 0, *heats: Any) -> Any:
        """The objective of totals, which may be numbers, arrays or tensors. See `Equations`."""
        return self.w_out * w_out + self.w_nc * w_nc + self.q_out * q_out + bonus

    @property
    def without_heat(self) -> tuple[float, float, float]:
        """Weights of W_out, W_nc and Δ⟨U⟩ once the first law has eliminated Q_out."""
        return self.w_out - self.q_out, self.w_nc + self.q_out, -self.q_out


def bath_heats(totals: Array) -> Array:
    """The heat given to each bath (baths, ...), from totals (k, ...)."""
    others = totals[BONUS + 1 :]
    return np.concatenate([others, totals[Q_OUT][None] - others.sum(0)])
