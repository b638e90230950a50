"""Nash equilibria of polymatrix games, general-sum ones too.

Against the mixed strategies x, each pure strategy pays `base` [..., strategies] plus `payoffs` [..., strategies,
strategies] times x. `members` [players, strategies] is one where a strategy is a player's. All are float64.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchgames.solvers.standard import CHUNK_ENTRIES

NUDGE = 1e-11  # an irregular change of this size to the right-hand side breaks ties between pivots
SMALLEST_PIVOT = 1e-10
PIVOTS_PER_ROW = 200
MAX_SUPPORTS = 4096  # two players with six strategies each, or seven players with two
SLACK, TIE = 1e-7, 1e-10  # by how much an equilibrium may miss its conditions, and two payoffs differ yet be equal


def standardised(base: Tensor, payoffs: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
    """The same game with each player's payoffs centred, and of size one."""
    centring = torch.eye(members.shape[1], dtype=base.dtype, device=base.device) - members.T @ (
        members / members.sum(1, keepdim=True)
    )
    base, payoffs = base @ centring, centring @ payoffs
    size = payoffs.abs().amax(-1)
    size = size.where(size @ members.T @ members > 0, base.abs().reshape(-1, base.shape[-1]).amax(0))
    unit = (size[..., None, :] * members).amax(-1) @ members
    unit = unit.where(unit > 0, 1.0)
    return base / unit, payoffs / unit[..., None]


def lemke(base: Tensor, payoffs: Tensor, members: Tensor) -> Tensor:
    """One equilibrium of each game, [..., strategies], by Lemke's complementary pivoting.

    With payoffs turned into positive costs C, and v each player's least cost, the conditions are
    0 ≤ x ⊥ C x − membersᵀ v ≥ 0 and 0 ≤ v ⊥ members x − 1 ≥ 0. That matrix is copositive-plus, so pivoting ends
    at a solution.
    """
    size = base.shape[-1]
    costs = -payoffs - base[..., None] * (members.T @ members)
    games = costs.reshape(-1, size, size)
    games = games - games.amin((1, 2), keepdim=True) + 1
    at_once = max(CHUNK_ENTRIES // (size + len(members)) ** 2 // 2, 1)
    action = torch.cat([_pivot(part, members) for part in games.split(at_once)]).view(costs.shape[:-1])
    action = action.where(action > SMALLEST_PIVOT, 0.0)
    return action / (action @ members.T @ members)


def is_only(action: Tensor, base: Tensor, payoffs: Tensor, members: Tensor) -> bool:
    """Whether no game has an equilibrium besides `action`, by trying every support. False if there are too many."""
    counts, size = members.sum(1).long().tolist(), base.shape[-1]
    if math.prod(2**count - 1 for count in counts) > MAX_SUPPORTS:
        return False
    if payoffs.ndim > 2:
        games = payoffs.expand(*action.shape, size).reshape(-1, size, size)
        distinct, game = games.unique(dim=0, return_inverse=True)
        action, base = action.reshape(-1, size), base.expand_as(action).reshape(-1, size)
        return all(is_only(action[game == at], base[game == at], each, members) for at, each in enumerate(distinct))

    # On a support, strategies pay their player's value and sum to one; off it, they are zero.
    support = _supports(counts).to(base)
    used = torch.nn.functional.pad(support, (0, len(members)), value=1.0)
    conditions = torch.cat([torch.cat([payoffs, -members.T], 1), torch.cat([members, 0 * members @ members.T], 1)])
    system = used[..., None] * conditions + (1 - used).diag_embed()
    inverse = torch.linalg.pinv(system, rtol=TIE)
    # Tied payoffs leave a line of solutions. Only a condition that is the same all along it can rule it out.
    drift = torch.eye(len(conditions), dtype=base.dtype, device=base.device) - inverse @ system
    steady = torch.cat([conditions @ drift, drift[:, :size]], 1).abs().amax(-1) < SLACK
    singular = ~steady.all(-1)
    targets = torch.nn.functional.pad(-base.expand_as(action).reshape(-1, size), (0, len(members)), value=1.0)
    at_once = max(CHUNK_ENTRIES // used.numel() // 4, 1)
    for known, target in zip(action.reshape(-1, size).split(at_once), targets.split(at_once), strict=True):
        solution = (target * used[:, None]) @ inverse.mT
        excess, candidate = solution @ conditions.T - target, solution[..., :size]
        miss = (excess * used[:, None]).abs().amax(-1)
        broken = torch.cat([excess, -candidate], -1) > SLACK
        other = (miss <= SLACK) & ~broken.any(-1) & ((candidate - known).abs().amax(-1) > SLACK**0.5)
        line = singular[:, None] & (miss <= TIE) & ~(broken & steady[:, None]).any(-1)
        if (other | line).any():
            return False
    return True


def _supports(counts: list[int]) -> Tensor:
    """Every choice of a nonempty subset of each player's strategies, [supports, strategies]."""
    with torch.device("cpu"):
        codes = torch.cartesian_prod(*(torch.arange(1, 2**count) for count in counts)).view(-1, len(counts))
        return torch.cat([codes[:, [player]] >> torch.arange(count) & 1 for player, count in enumerate(counts)], 1)


def _pivot(costs: Tensor, members: Tensor) -> Tensor:
    """The tableau's columns are the slacks, their complements (x, v), the artificial variable, and two right-hand
    sides: a nudged one that picks the pivots, and the true one."""
    size, rows = costs.shape[-1], sum(members.shape)
    table = costs.new_zeros(len(costs), rows, 2 * rows + 3)
    table[:, :, :rows] = torch.eye(rows, dtype=costs.dtype, device=costs.device)
    table[:, :size, rows : rows + size], table[:, size:, rows : rows + size] = -costs, -members
    table[:, :size, rows + size : 2 * rows] = members.T
    generator = torch.Generator().manual_seed(0)
    cover, nudge = 1 + torch.rand(2, rows, generator=generator, dtype=torch.float64, device="cpu").to(costs)
    table[..., -3], table[:, size:, -2:] = -cover, -1.0
    table[..., -2] += NUDGE * nudge

    games, artificial = torch.arange(len(costs), device=costs.device), 2 * rows
    basis = torch.arange(rows, device=costs.device).repeat(len(costs), 1)
    entering, row = torch.full_like(games, artificial), (table[..., -2] / cover).argmin(1)
    solution = costs.new_zeros(len(costs), artificial + 1)
    for _ in range(PIVOTS_PER_ROW * rows):
        each = torch.arange(len(games), device=costs.device)
        column, leaving = table[each, :, entering], basis[each, row]
        pivot = table[each, row] / column[each, row, None]
        table.addcmul_(column[..., None], pivot[:, None], value=-1)
        table[each, row], basis[each, row] = pivot, entering
        if (done := leaving == artificial).any():
            solution[games[done, None], basis[done]] = table[done, :, -1]
            games, table, basis, leaving = games[~done], table[~done], basis[~done], leaving[~done]
        if not len(games):
            break
        entering = (leaving + rows) % artificial
        column = table[each[: len(games)], :, entering]
        row = (table[..., -2] / column).where(column > SMALLEST_PIVOT, torch.inf).argmin(1)
    return solution[:, rows : rows + size]
