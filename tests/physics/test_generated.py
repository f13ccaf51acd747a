"""A quick part of `make invariance`: the answer does not depend on how a system is written."""

import pytest

from benchmarks import generated, invariance

LINES = [kind for kind in generated.KINDS if kind not in generated.PLANES]
QUICK = ["split row", "shifted", "SI units", "cells"]
CHECKS = [(kind, [QUICK[(index + 1) % 4]]) for index, kind in enumerate(LINES)] + [
    ("coupled", ["cells"]),
    ("vee", ["idle", "rotated"]),
    ("box", ["particles", "particles, SI units"]),
    ("wells", ["particles, rotated, idle"]),
]


@pytest.mark.parametrize(("kind", "ways"), CHECKS, ids=str)
def test_ways_of_writing_a_system_agree(kind, ways):
    for outcome in invariance.outcomes(generated.generated(2, kind), ways):
        assert not outcome.refusal and outcome.excess <= 1, outcome


def test_a_cusp_that_a_control_moves_is_not_refused():
    (outcome,) = invariance.outcomes(generated.generated(1079), ["split row"])
    assert not outcome.refusal and outcome.excess <= 1
