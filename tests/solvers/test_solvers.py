import numpy as np
import pytest
from literal import LiteralForm
from numpy.testing import assert_allclose, assert_array_equal
from samples import cohort, fit

from fidsurv import PHRegFiducial, SolverError
from fidsurv._geometry.events import CoxEvents
from fidsurv._geometry.region import Region
from fidsurv._geometry.risksets import RiskSets
from fidsurv._solvers import driver, newton
from fidsurv._solvers.driver import Solver
from fidsurv._solvers.problems import CoxProblems, LowestProblems, Solution
from fidsurv._solvers.scs_driver import ScsRunner
from fidsurv._types import SurvivalData


def problems(data, count=4, **arguments):
    risk = RiskSets.from_data(
        PHRegFiducial.from_formula("time ~ arm + z", data, "status", **arguments)._analysis.rows.data
    )
    region, rng = (
        Region(CoxEvents(risk, np.zeros(2), np.eye(2)), np.empty((0, 2)), np.empty(0)),
        np.random.default_rng(0),
    )
    start = rng.normal(scale=0.3, size=(count, 2))
    values = region.values(start)
    return CoxProblems(region, values + rng.exponential(size=values.shape), rng.standard_normal((count, 2)), start)


def solved(batch, scs_first):
    with Solver(scs_first) as solver:
        answer = solver.solve(batch)
    assert set(solver.counts) == {"scs" if scs_first else "newton"}
    return answer


def test_both_solvers_agree_with_the_papers_cone_form():
    data = cohort(16).sort_values("time")
    batch = problems(data)
    literal = LiteralForm(
        data["time"].to_numpy(), data["status"], data[["arm", "z"]].to_numpy(), eps_abs=1e-8, eps_rel=1e-8
    )
    vertices = [literal.vertex(thresholds, w) for thresholds, w in zip(batch.thresholds, batch.objective, strict=True)]
    lowest = [literal.lowest(thresholds, 2) for thresholds in batch.thresholds]
    third = LowestProblems(batch, np.broadcast_to(np.arange(batch.size) == 2, batch.thresholds.shape))
    for scs_first in (False, True):
        assert_allclose(solved(batch, scs_first).z, vertices, atol=1e-4)
        assert_allclose(batch.thresholds[:, 2] + solved(third, scs_first).z[:, -1], lowest, atol=1e-5)


@pytest.mark.parametrize(
    "arguments",
    [{}, dict(ties="efron"), dict(start="start", strata="g", offset="o"), dict(start="start", ties="efron")],
)
def test_scs_alone_finds_newtons_answer(arguments):
    batch = problems(cohort(50, ties=True), **arguments)
    fast, conic = solved(batch, False), solved(batch, True)
    assert_allclose(conic.z, fast.z, atol=1e-6)
    assert_allclose(conic.multipliers, fast.multipliers, atol=1e-4)
    assert_array_equal(conic.active, fast.active)
    # Unpolished, so that a wrong cone program cannot hide behind Newton's steps.
    assert_allclose(Solver(True)._scs.run(batch.program(0))[0], fast.z[0], atol=2e-3)


def test_the_cone_program_grows_with_the_rows_and_not_their_square():
    assert problems(cohort(300), count=1).program(0).cone["ep"] <= 2 * 300


def give_up(batch, *_, **__):
    return Solution.unsolved(batch.start, batch.size)


def test_scs_takes_over_what_newton_cannot_certify(monkeypatch):
    batch, polish = problems(cohort(20)), newton.primal_dual
    expected = solved(batch, False).z
    monkeypatch.setattr(driver, "barrier", give_up)
    monkeypatch.setattr(newton, "primal_dual", lambda part, *warm, **_: polish(part, *warm) if warm else give_up(part))
    with Solver(scs_first=False) as solver:
        assert_allclose(solver.solve(batch).z, expected, atol=1e-6)
    assert solver.counts["scs"] == len(expected)


def test_an_unsolved_problem_is_an_error_and_not_a_dropped_draw(monkeypatch, data):
    monkeypatch.setattr(newton, "primal_dual", give_up)
    monkeypatch.setattr(ScsRunner, "solve", lambda _, batch: give_up(batch))
    monkeypatch.setattr(driver, "barrier", give_up)
    with pytest.raises(SolverError, match="would bias"):
        fit("time ~ z", data, method="kkt", solver="numpy")


def test_a_feasible_set_that_is_a_sliver():
    # One event, with x = 0 against x = 1: f = log(1 + e^b) <= 1e-7 up to b = log(expm1(1e-7)).
    risk = RiskSets.from_data(PHRegFiducial([1, 2, 3], [0, 1, -1e-30], [1, 0, 0])._analysis.rows.data)
    region = Region(CoxEvents(risk, np.zeros(1), np.eye(1)), -np.ones((1, 1)), np.array([100.0]))
    batch = CoxProblems(region, np.array([[np.log(2) + 1e-7, 0]]), np.ones((1, 1)), np.array([[-6.0]]))
    assert_allclose(solved(batch, False).z, np.log(2 * np.expm1(1e-7)), atol=0.02)


def test_the_fast_path_crosses_a_set_with_one_constraint():
    # One event in the middle of a square: f = log(1 + 2 cosh a + 2 cosh b). Each start is opposite its answer.
    x = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1.0]])
    zeros = np.zeros(5)
    data = SurvivalData(zeros + 1, np.arange(5) == 0, x, zeros, zeros, False, zeros.astype(int), "breslow")
    region = Region(CoxEvents(RiskSets.from_data(data), np.zeros(2), np.eye(2)), np.empty((0, 2)), np.empty(0))
    start = 2 * np.random.default_rng(0).normal(size=(40, 2))
    answer = newton.primal_dual(CoxProblems(region, region.values(start), -np.sinh(start), start))
    assert answer.solved.all()
    assert_allclose(answer.z, -start, atol=1e-5)
