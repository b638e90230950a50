from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchgames import Polyhedron, SolverError
from torchgames.solvers import pivoting
from torchgames.solvers.monotone import response_matrix, solve_monotone

INF = torch.inf
ONES = torch.ones(6, dtype=torch.float64)
SIMPLICES = Polyhedron(0 * ONES, ONES, torch.block_diag(ONES[None, :3], ONES[None, :3]), ONES[:2], equal=True)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def polyhedra(periods=5, unit=1.0):
    """Bounded, with a fixed coordinate, an infinite bound, an infinite limit and an equality."""
    lower, upper = -normal(periods, 6).abs(), normal(periods, 6).abs()
    lower[:, 0] = upper[:, 0] = 0
    upper[:, 1] = INF
    matrix, limit = torch.cat([ONES[None], normal(3, 6)]), normal(periods, 4).abs() / 4
    limit[0, 1], limit[:, 3] = INF, 0
    return Polyhedron(unit * lower, unit * upper, matrix, unit * limit, torch.arange(4) == 3)


def by_cvxpy(feasible, period, objective):
    x = cp.Variable(6)
    lower, upper, limit = (
        part[period].clamp(max=1e3).numpy() for part in (feasible.lower, feasible.upper, feasible.limit)
    )
    excess = feasible.matrix.numpy() @ x - limit
    problem = cp.Problem(cp.Minimize(objective(x)), [x >= lower, x <= upper, excess[:3] <= 0, excess[3] == 0])
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return torch.from_numpy(x.value)


def monotone_matrix():
    root, turn = normal(6, 6), normal(6, 6)
    return root @ root.T / 6 + 0.3 * ONES.diag() + turn - turn.T


@dataclass
class Ball:
    lower, upper = -ONES, ONES

    def project(self, point):
        return point / point.norm(dim=-1, keepdim=True).clamp(min=1)

    def maximise(self, direction):
        return direction / direction.norm(dim=-1, keepdim=True)


def test_projection_and_linear_maximum_agree_with_cvxpy():
    feasible, points = polyhedra(), 2 * normal(5, 6)
    nearest, furthest = feasible.project(points), feasible.maximise(points)
    for period, point in enumerate(points.numpy()):
        assert_close(
            nearest[period], by_cvxpy(feasible, period, lambda x, p=point: cp.sum_squares(x - p)), atol=1e-8, rtol=0
        )
        assert_close(furthest[period], by_cvxpy(feasible, period, lambda x, p=point: -p @ x), atol=1e-8, rtol=0)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    results = []
    for size in (1.0, unit):
        torch.manual_seed(1)
        feasible, points, matrix = polyhedra(unit=size), size * normal(2, 5, 6), monotone_matrix()
        solution = solve_monotone(lambda x, a=matrix, p=points: (x @ a.T - p) / 1e6, feasible, ONES)
        results.append(torch.stack([feasible.project(points), feasible.maximise(points), solution.action]) / size)
    assert_close(*results, atol=1e-10, rtol=0)


def test_single_precision_goes_in_and_comes_out():
    feasible, points = polyhedra(), normal(5, 6)
    single = Polyhedron(
        *(part.float() for part in (feasible.lower, feasible.upper, feasible.matrix, feasible.limit)), feasible.equal
    )
    assert_close(single.project(points.float()), feasible.project(points).float())
    assert_close(single.maximise(points.float()), feasible.maximise(points).float())
    solution = solve_monotone(lambda x: x - points.float(), single, ONES.float())
    assert_close(solution.action, feasible.project(points).float())


def test_empty_and_unbounded_sets_name_their_period():
    limit = torch.tensor([[1.0], [-1.0], [INF]], dtype=torch.float64)
    empty, endless = (Polyhedron(0 * ONES, INF * ONES, ONES[None], limit[rows]) for rows in ([0, 1], [0, 0, 2]))
    for solve in (empty.project, empty.maximise, lambda ones: solve_monotone(lambda x: x, empty, ones)):
        with pytest.raises(SolverError, match=r"period 2 .* empty"):
            solve(ONES)
    with pytest.raises(SolverError, match=r"period 3 .* unbounded"):
        endless.maximise(ONES)
    with pytest.raises(SolverError, match="unbounded"):
        Polyhedron(0 * ONES, INF * ONES).maximise(ONES)


def test_no_feasible_direction_improves_on_the_solution():
    feasible, matrix, offset = polyhedra(50), monotone_matrix(), normal(3, 1, 6)
    action, residual, unique = solve_monotone(lambda x: x @ matrix.T + offset, feasible, ONES / 3)
    force = action @ matrix.T + offset
    assert action.shape == (3, 50, 6) and unique and residual.max() < 1e-11
    assert_close(feasible.project(action), action, atol=1e-11, rtol=0)
    assert (force * (action - feasible.maximise(-force))).sum(-1).abs().max() < 1e-9


def test_chunks_change_nothing(monkeypatch):
    feasible, matrix, offset = polyhedra(7), monotone_matrix(), normal(7, 6)

    def solve():
        action = solve_monotone(lambda x: x @ matrix.T + offset, feasible, ONES).action
        response = response_matrix(lambda x: x @ matrix.T, feasible, action, ONES)
        return action, response, feasible.project(offset), feasible.maximise(offset)

    whole = solve()
    monkeypatch.setattr("torchgames.solvers.feasible.CHUNK_ENTRIES", 300)
    assert_close(solve(), whole)


def test_zero_sum_games_reach_their_value_without_claiming_uniqueness():
    payoff = torch.randint(-2, 3, (100, 3, 3)).double()  # small integers make many of them degenerate
    payoff[0] = torch.tensor([[0, -1, 1], [1, 0, -1], [-1, 1, 0]])

    def operator(x):
        return torch.cat([-payoff @ x[..., 3:, None], payoff.mT @ x[..., :3, None]], -2)[..., 0]

    action, _, unique = solve_monotone(operator, SIMPLICES, ONES)
    force = operator(action)
    assert not unique
    assert_close(action[0], ONES / 3)
    assert_close(-force[:, :3].amin(1), force[:, 3:].amin(1), atol=1e-9, rtol=0)


def test_a_coordination_game_is_solved_though_it_is_not_monotone():
    payoff = normal(30, 3, 3)

    def operator(x):
        return -torch.cat([payoff @ x[..., 3:, None], payoff.mT @ x[..., :3, None]], -2)[..., 0]

    action, _, unique = solve_monotone(operator, SIMPLICES, ONES)
    force = operator(action)
    assert not unique and (force * (action - SIMPLICES.maximise(-force))).sum(-1).max() < 1e-9


@pytest.mark.parametrize("budget", [1e-4, 1.0, 1e5])
def test_logarithmic_utility_spends_in_proportion_to_taste(budget):
    taste, price = (2 * normal(40, 6)).exp(), normal(40, 6).exp()
    feasible = Polyhedron(0 * ONES, INF * ONES, price[:, None], budget * ONES[:1])
    solution = solve_monotone(lambda x: -taste / x, feasible, ONES)
    assert solution.unique
    assert_close(solution.action, budget * taste / taste.sum(1, keepdim=True) / price, rtol=1e-8, atol=0)


@pytest.mark.parametrize("operator", [lambda x: 0 * x - 1, lambda x: x * np.nan, lambda x: -1 / x])
def test_an_inequality_without_a_solution_raises(operator):
    with pytest.raises(SolverError, match="no equilibrium found for period 1"):
        solve_monotone(operator, Polyhedron(0 * ONES, INF * ONES), ONES)


def test_a_set_known_only_by_its_projection():
    target = 2 * normal(10, 6)
    assert_close(solve_monotone(lambda x: 5 * (x - target), Ball(), ONES).action, Ball().project(target))


@pytest.mark.parametrize("make", [polyhedra, Ball])
def test_response_matrix_matches_finite_differences(make):
    feasible, matrix, offset, push = make(), monotone_matrix(), normal(5, 6), 1e-4 * normal(5, 6)
    scale = normal(6).div(3).exp()

    def operator(x):
        return x @ matrix.T + x**3 + offset

    action, ahead, behind = (
        solve_monotone(lambda x, f=f: operator(x) + f * push, feasible, scale).action for f in (0, 1, -1)
    )
    moved = -(response_matrix(operator, feasible, action, scale) @ push[..., None])[..., 0]
    assert moved.abs().max() > 1e-5
    assert_close(moved, (ahead - behind) / 2, atol=1e-8, rtol=0)


def test_boxes_that_are_not_monotone_are_solved_where_pivoting_alone_cycles(monkeypatch):
    matrix = 0.7 * normal(300, 6, 6) * (1 - ONES.diag()) + ONES.diag()
    margin = normal(300, 6)
    point, solved = pivoting.solve_box(matrix, margin, 0 * ONES, 3 * ONES)
    stepped = (point + margin - (matrix @ point[..., None])[..., 0]).clamp(0, 3)
    assert_close(stepped[solved], point[solved])
    monkeypatch.setattr(pivoting, "PROXIMAL_STEPS", 1)
    assert solved.sum() > pivoting.solve_box(matrix, margin, 0 * ONES, 3 * ONES)[1].sum()
