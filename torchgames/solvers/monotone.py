"""Equilibria of any monotone game, as the solution of its variational inequality.

An operator maps [..., actions] to the same, treats each observation alone and is differentiable by autograd. It may
broadcast to more leading dimensions than the feasible set has.
"""

import torch
from torch import Tensor

from torchgames.solvers.feasible import FeasibleSet, Polyhedron
from torchgames.solvers.implicit import implicit
from torchgames.solvers.interior import Operator, linearise, solve_on_polyhedra
from torchgames.solvers.projected import ACCURACY, extragradient, projected_response
from torchgames.solvers.result import Equilibrium, require_converged, tolerance
from torchgames.solvers.standard import Standard, broadcast, largest, times

ATTEMPTS = 12
REMEDY = (
    "There may be none: utilities must be finite, smooth and concave, and the feasible set bounded or the utilities "
    "curved. Or the game is far from monotone: rivals' actions matter more to a player than their own."
)


@torch.no_grad()
def solve_monotone(operator: Operator, feasible: FeasibleSet, scale: Tensor) -> Equilibrium:
    """Find a feasible x with F(x) · (y − x) ≥ 0 for all feasible y, or raise `SolverError`.

    `scale` [actions] is the typical size of x. The answer is marked unique if F's Jacobian there is positive definite
    along the feasible set.
    """
    if not (feasible.lower <= feasible.upper).all():
        feasible.project(torch.zeros_like(feasible.lower))  # raises, with the place
    start = _start(operator, feasible, scale)
    if not isinstance(feasible, Polyhedron):
        action, residual = extragradient(operator, feasible, start, scale)
        require_converged(residual, max(ACCURACY, tolerance(action.dtype)), REMEDY)
        box = Polyhedron(feasible.lower, feasible.upper)
        parts = box.chunks(action.shape[:-1], scale)
        linear = ((linearise(*_restricted(operator, action, scale, rows))[1], sets) for rows, sets in parts)
        return Equilibrium(action, residual, all(_definite(*part, action.dtype) for part in linear))
    action, residual, unique = start.clone(), start.new_zeros(start.shape[:-1]), True
    for rows, sets in feasible.chunks(start.shape[:-1], scale):
        found = solve_on_polyhedra(
            _restricted(operator, start, scale, rows)[0], sets, torch.finfo(start.dtype).eps, ATTEMPTS
        )
        # Scaling back must leave a point that is on a bound exactly on it.
        point = (found.point * scale).where(found.point > sets.lower, -torch.inf)
        action.view(-1, len(scale))[rows] = point.where(found.point < sets.upper, torch.inf).to(action)
        residual.view(-1)[rows] = found.residual.to(residual)
        unique = unique and _definite(found.jacobian, sets, start.dtype)
    if not (residual <= tolerance(start.dtype)).all():
        feasible.project(torch.zeros_like(feasible.lower))  # an empty set has a better message
    require_converged(residual, tolerance(start.dtype), REMEDY)
    return Equilibrium(action.clamp(feasible.lower, feasible.upper), residual, unique)


def differentiable(operator: Operator, feasible: FeasibleSet, action: Tensor, scale: Tensor) -> Tensor:
    """The solution `action`, with gradients by all that the operator uses, and by a polyhedron's bounds and limits."""
    response = response_matrix(operator, feasible, action, scale)
    action = _carried(feasible, action) if isinstance(feasible, Polyhedron) else action
    return implicit(action, operator(action), lambda force: times(response, force))


@torch.no_grad()
def response_matrix(operator: Operator, feasible: FeasibleSet, action: Tensor, scale: Tensor) -> Tensor:
    """K [..., actions, actions] such that adding a small vector f to the operator moves its solution by −K f.

    Constraints that are tight stay tight. Where the solution is not isolated, K gives the least move.
    """
    if not isinstance(feasible, Polyhedron):
        return projected_response(operator, feasible, action, scale)
    size, slack = len(scale), tolerance(action.dtype)
    response = action.new_empty(*action.shape, size)
    for rows, sets in feasible.chunks(action.shape[:-1], scale):
        restricted, point = _restricted(operator, action, scale, rows)
        free = (point - sets.lower).minimum(sets.upper - point) > slack * point.abs()
        tight = sets.equal | (sets.excess(point) >= -slack * (sets.matrix * point[:, None]).abs().sum(-1))
        reduced, basis = _along(linearise(restricted, point)[1], sets.matrix * tight[..., None], free)
        inverse = torch.linalg.inv_ex(reduced).inverse
        singular = ~(largest(inverse.flatten(1))[:, 0] < 1 / slack)
        inverse[singular] = torch.linalg.pinv(reduced[singular], rtol=slack)
        basis = scale[:, None] * basis
        response.view(-1, size, size)[rows] = (basis @ inverse @ basis.mT).to(response)
    return response


def _carried(sets: Polyhedron, action: Tensor) -> Tensor:
    """`action`, moving as little as it can with the bounds and limits that hold it."""
    if not any(side is not None and side.requires_grad for side in (sets.lower, sets.upper, sets.limit)):
        return action
    free = (action > sets.lower) & (action < sets.upper)
    action = torch.where(free, action, torch.where(action > sets.lower, sets.upper, sets.lower))
    if sets.matrix is None or sets.limit is None:
        return action
    matrix = sets.matrix.detach()
    excess = times(matrix, action) - sets.limit
    tight = excess >= -tolerance(action.dtype) * times(matrix.abs(), action.abs())
    inverse = torch.linalg.pinv(matrix * tight[..., None] * free[..., None, :])
    return implicit(action, excess.where(tight, 0.0), lambda force: times(inverse, force))


def _start(operator: Operator, feasible: FeasibleSet, scale: Tensor) -> Tensor:
    """A point within the bounds, with all the leading dimensions of the problem."""
    margin = ((feasible.upper - feasible.lower) / 2).minimum(scale.to(feasible.lower))
    start = torch.zeros_like(margin).clamp(feasible.lower + margin, feasible.upper - margin)
    start = start.expand(feasible.shape) if isinstance(feasible, Polyhedron) else start
    return start.expand(broadcast(start.shape, operator(start).shape)).contiguous()


def _restricted(operator: Operator, whole: Tensor, scale: Tensor, rows: Tensor) -> tuple[Operator, Tensor]:
    """The operator for x / scale on some rows of the flattened batch, in float64; and those rows of `whole`."""
    flat, scale = whole.detach().reshape(-1, len(scale)), scale.double()

    def restricted(point: Tensor) -> Tensor:
        action = (point * scale).to(flat)
        if len(rows) == len(flat):
            return operator(action.view(whole.shape)).reshape(flat.shape) * scale
        return operator(flat.index_copy(0, rows, action).view(whole.shape)).reshape(flat.shape)[rows] * scale

    return restricted, flat[rows] / scale


def _along(jacobian: Tensor, normals: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """The Jacobian on the free directions orthogonal to `normals`, as Bᵀ J B with the identity on the rest; and B."""
    jacobian = jacobian.where(free[:, :, None] & free[:, None], 0.0)
    stiffness = (jacobian.abs().sum(-1) + jacobian.abs().sum(-2)) / 2
    stiffness = stiffness.where(stiffness > 0, largest(stiffness))
    unit = free * stiffness.where(stiffness > 0, 1.0).rsqrt()  # so that no player's unit of utility matters
    normals = torch.nn.functional.normalize(normals * unit[:, None], dim=-1, eps=1e-300)
    projector = free.to(unit).diag_embed()
    if normals.any():
        projector -= normals.mT @ torch.linalg.pinv(normals @ normals.mT, rtol=1e-13, hermitian=True) @ normals
    basis = unit[..., None] * projector
    return basis.mT @ jacobian @ basis + torch.eye(
        free.shape[-1], dtype=unit.dtype, device=unit.device
    ) - projector, basis


def _definite(jacobian: Tensor, sets: Standard, dtype: torch.dtype) -> bool:
    if not jacobian.where((sets.lower < sets.upper)[..., None], 0.0).isfinite().all():
        return False
    reduced, _ = _along(jacobian, sets.matrix * sets.equal[..., None], sets.lower < sets.upper)
    margin = tolerance(dtype) * torch.eye(reduced.shape[-1], dtype=reduced.dtype, device=reduced.device)
    return not torch.linalg.cholesky_ex((reduced + reduced.mT) / 2 - margin).info.any()
