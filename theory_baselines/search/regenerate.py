"""The wide search behind the shipped best-known solutions. It reads none of them."""

import numpy as np

from lorentz_gym.physics.density.fitting import require_density
from lorentz_gym.physics.protocol import Protocol
from lorentz_gym.physics.system import System
from lorentz_gym.runtime.progress import Progress, silent
from lorentz_gym.theory_baselines.lorentz import optimal
from lorentz_gym.theory_baselines.search.best import best_at_period, best_of_all_kinds
from lorentz_gym.theory_baselines.search.simple import candidates
from lorentz_gym.theory_baselines.search.store import Record


def search_known(system: System, progress: Progress = silent) -> Record:
    """The record that `store.known` reads."""
    require_density(system)
    simple = candidates(system, progress)
    starts = [candidate.protocol for candidate in simple]
    minimum = optimal.optimal_curve(system, starts, progress)
    landscape = optimal.landscape_for(system, searching=True)
    starts.insert(0, optimal.realise(system, minimum.curve, landscape)[1])
    optima = {"best": best_at_period(system, starts, progress)}
    if not system.is_transition:
        optima["best"], optima["free_period"] = best_of_all_kinds(system, optima["best"], progress)
    minimum = optimal.polished(system, minimum, progress)
    return {
        "fingerprint": system.fingerprint,
        "baseline": _entry(next(c.protocol for c in simple if c.plain), True),
        "lorentz": {
            "coefficients": minimum.curve.coefficients.tolist(),
            "converged": minimum.converged,
        },
        **{kind: _entry(found.protocol, found.converged) for kind, found in optima.items()},
    }


def _entry(protocol: Protocol, converged: bool) -> Record:
    return {"controls": np.round(protocol.controls, 9).tolist(), "converged": converged}
