"""The search without a density, on systems whose answer is known from one."""

import numpy as np
import pytest

from lorentz_gym import ProtocolPolicy, System, evaluate_protocol, load_system, score_policy
from lorentz_gym import theory_baselines as theory
from lorentz_gym.theory_baselines.search.particle_search import ParticleSearch
from lorentz_gym.theory_baselines.search.simple import candidates
from lorentz_gym.theory_baselines.search.stakes import Stakes
from support import ODD, assert_within_errors


def test_stochastic_gradients_reach_an_engines_best_on_the_density():
    system = load_system("F1Motor", steps=40, dt=0.15, barrier=2, **ODD)
    found = ParticleSearch(Stakes(system, 0.0)).run(candidates(system))
    played = evaluate_protocol(system, found.optimum.protocol).value
    assert 0.99 < played / theory.best_protocol(system).played < 1.001


@pytest.mark.slow
def test_idle_coordinates_leave_the_best_and_the_score_as_they_were():
    plain = load_system("RingTransition", steps=6, dt=0.1, **ODD)
    definition = plain.to_dict()
    definition["potential"] += " + y^2 + z^2"
    definition["coordinates"] |= {"y": {}, "z": {}}
    padded, exact = System.from_dict(definition), theory.best_protocol(plain)
    found = theory.best_protocol(padded)
    assert found.stderr > 0 and found.hits >= 1
    assert_within_errors(found.played, found.stderr, exact.played, 0.005)
    result = score_policy(padded, ProtocolPolicy(padded, exact.protocol))
    assert 0 < result.skill_stderr < 0.15 and np.isfinite(result.score_stderr)
    assert_within_errors(result.skill, result.skill_stderr, 1, 0.01)
