"""Every variant reaches the optimum in no more iterations than in the thesis."""

import pytest
from models import solve
from pytest import approx

import pdecontrol as pc
from pdecontrol.problems import heat_probe, semilinear

VARIANTS = [  # with the iterations of Tables 5.3 and 6.1
    ("decoupled", "reduced-bfgs", 16, 18),
    ("decoupled", "full-bfgs", 18, 20),
    ("coupled", "reduced-bfgs", 17, 27),
    ("coupled", "full-bfgs", 19, 36),
    ("coupled", "exact", 12, 8),
]


@pytest.mark.sampled(every=3)
@pytest.mark.parametrize(("region", "hessian", "most", "_"), VARIANTS)
def test_heat_probe(region, hessian, most, _):
    result = solve(heat_probe(), pc.TripOptions(trust_region=region, hessian=hessian))
    assert result.objective == approx(4.303533408881e-5, rel=1e-6)
    assert result.iterations <= most
    assert (result.counts["hessians"] > 0) == (hessian == "exact")


@pytest.mark.parallel
@pytest.mark.parametrize(("region", "hessian", "_", "most"), VARIANTS)
def test_semilinear(region, hessian, _, most):
    options = pc.TripOptions(trust_region=region, hessian=hessian)
    result = solve(semilinear(16), options)
    assert result.objective == approx(0.1109032092673, rel=1e-7)
    assert result.iterations <= most
    weakly_regularised = solve(semilinear(32, gamma=1e-5), options)
    assert weakly_regularised.objective == approx(0.07338090971742, rel=1e-7)


def test_decoupled_reduced_bfgs_takes_a_fixed_number_of_solves():
    """Table 5.1's three, one for the merit function's norm, and at times a refined adjoint."""
    result = solve(semilinear(32, gamma=1e-5), pc.TripOptions(hessian="reduced-bfgs"))
    assert sum(row.inner_iterations for row in result.history) > 1.5 * result.iterations
    assert result.iterations <= result.counts["state_solves"] <= 3 * result.iterations + 1
    accepted = sum(row.accepted for row in result.history)
    assert accepted <= result.counts["adjoint_solves"] <= result.iterations + 3


def test_the_coupled_region_also_bounds_the_state():
    decoupled, coupled = (
        solve(
            semilinear(16, gamma=1e-5), pc.TripOptions(trust_region=region, hessian="reduced-bfgs")
        )
        for region in ("decoupled", "coupled")
    )
    after = 1 + next(row.iteration for row in decoupled.history if not row.accepted)
    differing = next(
        (a, b) for a, b in zip(decoupled.history, coupled.history, strict=False) if a.step != b.step
    )
    assert differing[0].iteration >= after
    assert differing[1].step < differing[0].step


def test_unknown_variants_are_refused():
    with pytest.raises(ValueError, match="Did you mean 'reduced-bfgs'"):
        pc.TripOptions(hessian="reduced_bfgs")
