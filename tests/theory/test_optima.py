import numpy as np
import pytest

from lorentz_gym import InputError, System, evaluate_protocol, load_system
from lorentz_gym import theory_baselines as theory
from lorentz_gym.physics.definition.built_in import BUILT_IN
from lorentz_gym.physics.protocol_shapes import circle
from lorentz_gym.theory_baselines.search import best, solution, store
from lorentz_gym.theory_baselines.search.ascent import Ascent, Stopping
from support import EXAMPLES, ODD, PLANAR, assert_within_errors, line_system

REACHABLE = {
    "Ring": 3.9648,
    "F1Motor": 2.5255,
    "F1Synthesis": 3.353,
    "Gyrator": 3.1458,
    "Vortex": 2.97,
    "ActiveBrownian": 1.734,
    "ActiveOU": 0.198,
    "RingTransition": 4.5417,
}


@pytest.fixture
def from_scratch(monkeypatch):
    """Neither shipped solutions nor the cache."""
    monkeypatch.setattr(solution, "known", lambda system: {})
    monkeypatch.setattr(solution, "cached", lambda system, kind, compute: compute())


@pytest.mark.parametrize("name", BUILT_IN)
def test_shipped_optima_reach_the_known_values_and_particles_confirm_them(name):
    system = load_system(name)
    assert store.known(system)
    found = theory.best_protocol(system)
    assert found.converged and found.played >= REACHABLE.get(name, -np.inf)
    assert found.played <= (theory.bound(system) or np.inf)
    if not system.is_transition:
        free = theory.best_protocol(system, free_period=True)
        assert free.converged and free.played >= found.played - 1e-4
        found = free
    sampled = evaluate_protocol(system, found.protocol, backend="particles", particles=32_768)
    assert_within_errors(sampled.value, sampled.stderr, found.played, 0.003)


@pytest.mark.parametrize("name", [name for name in REACHABLE if name not in PLANAR])
def test_the_solver_reaches_them_unaided(name, from_scratch):
    found = theory.best_protocol(load_system(name))
    assert found.converged and found.played >= REACHABLE[name]


def test_an_ascent_in_two_dimensions_passes_the_known_value():
    system = load_system("ActiveBrownian")
    found = Ascent(
        system, theory.baseline_protocol(system).protocol, Stopping(iterations=15, gain=1e-9), print
    ).run()
    assert (
        evaluate_protocol(system, found.protocol, split=False).value > REACHABLE["ActiveBrownian"]
    )
    assert not found.converged


def test_the_ladder_on_the_f1_motor(from_scratch):
    system = load_system("F1Motor")
    lorentz = theory.lorentz_protocol(system)
    assert lorentz.converged and lorentz.played >= 2.40
    assert (
        lorentz.without_eta.played
        < theory.baseline_protocol(system).played
        < lorentz.predicted
        < lorentz.played
    )


@pytest.mark.parametrize(
    ("name", "parameters", "work"),
    [
        ("MovingTrap", {}, -25 / 3),
        ("MovingTrap", ODD, -25 / (2 + 0.7)),
        ("StiffeningTrap", {}, -1.056538),
        ("StiffeningTrap", {"k_end": 2}, -0.402918),
        ("StiffeningTrap", {"kT": 1.3, "mobility": 0.5, "dt": 0.02}, -1.056538 * 1.3),
    ],
)
def test_schmiedl_and_seifert_come_out_of_the_general_solver(name, parameters, work, from_scratch):
    found = theory.solve(load_system(name, **parameters))
    assert (found.lorentz.predicted, found.lorentz.played, found.best.played) == pytest.approx(
        [work] * 3, abs=1e-4
    )


def test_the_rings_best_trap_is_not_the_stiffest():
    radii = np.hypot(*theory.best_protocol(load_system("Ring")).protocol.controls.T)
    assert radii == pytest.approx(6.71, abs=0.01)


def test_a_free_period_finds_half_the_free_running_speed(from_scratch):
    system = load_system("Ring", steps=40, torque=5, **ODD)
    found = theory.best_protocol(system, free_period=True)
    assert found.converged and len(found.protocol) == pytest.approx(
        4 * np.pi / (0.7 * 5) / 0.05, abs=3
    )
    assert 0.98 < found.played / theory.bound(system) < 1


def test_a_cycle_that_repeats_itself_is_reduced_to_one_turn():
    ring = load_system("Ring", steps=90)
    assert len(best._single_cycle(circle(ring, turns=3), ring)) == 30
    assert best._single_cycle(circle(ring), ring) is None


def test_a_long_cycle_is_filled_with_several_turns():
    assert theory.best_protocol(load_system("Ring", steps=192)).played >= REACHABLE["Ring"]


def test_a_solver_that_is_cut_short_says_so(from_scratch, monkeypatch, command):
    monkeypatch.setattr(best, "_FAST", ((3, Stopping(iterations=2, gain=1e-9)),))
    assert command("solve", "RingTransition")["best"]["converged"] is False


def test_the_stiff_limit_of_the_vortex():
    orbit = theory.stiff_orbit(load_system("Vortex", steps=100))
    assert orbit.converged and orbit.value == pytest.approx(3.9117, abs=1e-4)
    with pytest.raises(InputError, match="no best orbit"):
        theory.stiff_orbit(load_system("Gyrator", steps=200))


def with_heat(system):
    return System.from_dict(system.to_dict() | {"objective": {"w_out": 1, "q_out": -0.3}})


@pytest.mark.parametrize("name", ["Ring", "Gyrator", "RingTransition", "StiffeningTrap"])
def test_with_full_control_played_equals_predicted(name):
    system = with_heat(load_system(name, **ODD))
    rows = 0.5 * (circle(system).controls + system.start)
    curve = theory.Curve.through(
        rows, system.duration, 3, system.start if system.is_transition else None
    )
    played = theory.play_full_control(system, curve, 400).continuous
    assert played == pytest.approx(theory.predicted_value(system, curve), abs=1e-4)


def test_the_counterdiabatic_potential_of_a_moving_trap_is_a_tilt():
    exact = load_system("MovingTrap", **ODD)
    gridded = System.from_dict(exact.to_dict() | {"potential": "(x - x0)^2/2 + 1e-12*cos(x)"})
    curve, x = theory.lorentz_protocol(exact).curve, np.linspace(-1, 3, 5)[:, None]
    expected = -curve.velocity(0.5) / 0.7 * (x - curve(0.5))
    for system in (exact, gridded):
        assert theory.counterdiabatic_potential(system, curve, 0.5)(x) == pytest.approx(
            expected.ravel(), abs=1e-4
        )


def test_where_no_bound_is_active_the_variational_curve_obeys_the_force_law():
    """With heat in the objective, so that the housekeeping rate acts as an electric potential."""
    wide = load_system("RingTransition", kappa_max=60, torque=2, **ODD).to_dict()
    wide["controls"][0]["end"] = [0, 4]
    system = with_heat(System.from_dict(wide))
    lorentz, times = theory.lorentz_protocol(system), np.linspace(0.05, 0.95, 7)
    assert lorentz.converged and system.controls.reach(lorentz.protocol.controls).max() < 0.95
    points, _ = theory.ForceLaw(system).integrate(
        lorentz.curve(0.05)[0], lorentz.curve.velocity(0.05)[0], times
    )
    assert points == pytest.approx(lorentz.curve(times), abs=0.01 * np.ptp(points))


def test_the_bound_covers_any_objective():
    assert theory.bound(load_system("Ring", torque=3, **ODD)) == pytest.approx(0.7 * 9 / 4)
    assert theory.bound(load_system("F1Synthesis", fuel_value=3)) == pytest.approx(16)
    assert (
        theory.bound(load_system("Vortex")) is theory.bound(load_system("RingTransition")) is None
    )


def test_the_double_well_example_improves_rung_by_rung():
    found = theory.solve(load_system(EXAMPLES / "double_well.toml"))
    assert found.baseline.played < found.lorentz.played <= found.best.played
    assert found.lorentz.converged and found.best.converged


def test_samples_give_a_transition_with_a_kink_a_protocol_that_beats_the_ramp():
    controls = [{"names": ["k"], "low": -1, "high": 3, "start": 0, "end": 2}]
    with pytest.raises(InputError, match="moves a kink"):
        theory.lorentz_protocol(line_system("(x - k)^2 + abs(x - k)", controls=controls))
    found = theory.solve(line_system("(x - k)^2 + abs(x)", controls=controls))
    assert found.lorentz.played - found.baseline.played > 4 * np.hypot(
        found.lorentz.stderr, found.baseline.stderr
    )
    assert found.lorentz.played == pytest.approx(found.lorentz.predicted, rel=0.05)


def test_samples_alone_give_interacting_particles_a_protocol_that_beats_constant_speed():
    found = theory.solve(load_system(EXAMPLES / "three_rotors.toml"))
    assert found.best is None
    assert found.lorentz.played - found.baseline.played > 10 * np.hypot(
        found.lorentz.stderr, found.baseline.stderr
    )
