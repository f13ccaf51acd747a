import numpy as np
import pytest

from lorentz_gym import InputError, Protocol, load_run, load_system, plot, score_policy
from lorentz_gym.reports.figures import aligned
from lorentz_gym.reports.playback import snapshots
from lorentz_gym.theory_baselines import best_protocol, solve
from support import ODD, ROOT, assert_within_errors, circle, line_system


def curves(figure):
    return {patch.get_label(): patch.get_data().values for patch in figure.axes[0].patches}


def test_each_kind_of_result_is_drawn_over_the_optimum():
    score = score_policy("MovingTrap", lambda observation: [0.0])
    best = best_protocol("MovingTrap").protocol.controls[:, 0]
    for figure, label in (
        (plot(score), "policy, skill 0.0000"),
        (plot(score.protocol, "MovingTrap"), "protocol"),
        (plot("MovingTrap", {"$mine": score.protocol}), "$mine"),
        (plot(solve("MovingTrap"), "MovingTrap"), None),
    ):
        assert curves(figure)["best known"] == pytest.approx(best)
        assert label is None or curves(figure)[label] == pytest.approx(np.full(100, 2.5), abs=1e-3)
    assert {"linear ramp", "Lorentz, played"} <= curves(figure).keys()
    assert plot(score.protocol, "MovingTrap")._repr_png_().startswith(b"\x89PNG")
    run = load_run(ROOT / "tests" / "data" / "run-format-1")
    assert [len(curve) for curve in curves(plot(run)).values()][1] == len(run.protocol)


def test_what_cannot_be_drawn_is_named():
    with pytest.raises(InputError, match="does not know its system"):
        plot(Protocol([1.0], 1))
    with pytest.raises(InputError, match="plot what score_policy returns"):
        plot(abs, "Ring")


def test_cycles_are_aligned_in_phase():
    ring = load_system("Ring")
    reference = circle(ring, 6)
    shifted = Protocol(np.roll(reference.controls, 23, axis=0), ring.dt)
    assert aligned(ring, shifted, reference).controls == pytest.approx(reference.controls)


def test_a_potential_with_a_jump_is_drawn_from_its_density():
    system = line_system("k*x^2/2 + 3*heaviside(x)", parameters={"dt": 0.05, "steps": 2, **ODD})
    *_, (_, _, positions) = snapshots(system, Protocol([1.0, 1.0], 0.05), 100, 2)
    expected = 1 / (1 + np.exp(3 / system.kT))
    assert_within_errors((positions > 0).mean(), np.sqrt(expected / positions.size), expected)
