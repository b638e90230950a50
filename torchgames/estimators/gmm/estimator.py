"""The generalised method of moments on inverted demand and first-order conditions (Berry, 1994)."""

from __future__ import annotations

import torch
from torch import Tensor

from torchgames.data.batch import Batch
from torchgames.errors import InputError
from torchgames.estimators.gmm.equations import Equations, Linearised, Values
from torchgames.estimators.gmm.identification import Plan, identify
from torchgames.estimators.gmm.regression import Regression
from torchgames.games.markets.invertible import InvertibleMarket
from torchgames.likelihood.covariance import standard_draws
from torchgames.likelihood.restrictions import Constraints
from torchgames.likelihood.uncertainty import Uncertainty
from torchgames.model import InverseGame
from torchgames.results.fit import Fit

NONLINEAR = ("slope", "nesting", "conduct")
MOST_NESTING, LEAST_CONDUCT = 0.999, -0.9
BY_CHANCE = 3.5  # standard errors
FEW_NEGATIVE = 0.02  # the share of negative costs that extreme shocks can explain
VAGUE = {"slope": 0.5, "nesting": 0.25, "conduct": 0.5}  # standard errors that say nothing; the slope's is relative

ABSORBED = (
    "The effects and the other shifters explain this shifter in full, so it is left at 0; coarser effects would pin it."
)
UNSOLD = "Its product is never seen on sale, so it is taken to be typical; some sales would pin it."
ON_BOUND = "The data would put it beyond its bound, where it is held."
IMPRECISE = "Its standard error is too large for it to mean much; more data, or stronger instruments, would pin it."


def by_gmm(game: InvertibleMarket, batch: Batch, restricted: Constraints) -> Fit:
    """A coefficient that would pass a bound is held there, and the others are estimated again."""
    rows, constraints, conduct_is_open = game.inversion(batch), restricted, False
    lower, upper = _bounds(game, restricted)
    position = {name: int(game.slot(name)[0]) for name in NONLINEAR if name in game.split(game.centre)}
    assumed = {"nesting": 0.0, "conduct": 0.0 if game.conduct == "estimate" else game.conduct}
    assumed = {name: float(value) for name, value in assumed.items() if name not in position}
    known_costs = bool(game.split(restricted.fixed)["cost"].any())
    while True:
        equations = Equations(game, rows, constraints)
        if len(rows.price) <= equations.demand.unknowns + len(position):
            raise InputError(f"{len(rows.price)} rows with sales are too few for so many effects and shifters")
        given = assumed | {name: float(constraints.lower[at]) for name, at in position.items() if constraints.fixed[at]}
        plan = identify(equations, given, known_costs)
        coefficients = torch.zeros_like(game.centre)
        if plan.start["nesting"] > MOST_NESTING:  # no markup exists there
            coefficients[position["nesting"]], beyond = plan.start["nesting"], game.slot("nesting")[:1]
        else:
            values, near = equations.solve(plan.moments, plan.start)
            coefficients = _coefficients(equations, values, position)
            beyond = ((coefficients < lower) | (coefficients > upper)).nonzero()[:, 0]
            first = [at for at in position.values() if at in beyond]  # the others follow from these
            beyond = beyond.new_tensor(first[:1]) if first else beyond
        if not len(beyond):
            errors = _errors(equations, values, near, [position[name] for name in plan.moments])
            if "conduct" not in plan.moments:
                break
            # An estimate may pass collusion by chance, and is kept then, so that its interval holds its level.
            at, deviation = position["conduct"], float(errors[:, position["conduct"]].square().mean().sqrt())
            conduct_is_open, conduct = deviation > VAGUE["conduct"], values["conduct"]
            if not conduct_is_open and max(conduct - 1, LEAST_CONDUCT - conduct) < BY_CHANCE * deviation + 1e-6:
                break
            coefficients[at] = 0.0 if conduct_is_open else min(max(conduct, LEAST_CONDUCT), 1.0)
            beyond = beyond.new_tensor([at])
        held = torch.zeros_like(game.positive).index_fill_(0, beyond, True)
        constraints = constraints.holding(held, coefficients.clamp(lower, upper))
    if conduct_is_open:
        plan.leave_conduct_open()
    fit = Fit(InverseGame(game.around(coefficients, batch), start=coefficients), "gmm", in_money=True)
    fit.uncertainty = Uncertainty(errors)
    fit.memory = {"bounds": {"lower": lower, "upper": upper}, "restrictions": restricted.stored()}
    fit.statistics = {
        "periods": len(batch.action),
        "rests_on": " ".join(plan.rests_on),
        "instrument_strength": plan.strength,
    }
    fit.warnings = plan.warnings + _negative_costs(equations, values)
    _mark(fit, equations, plan, position, constraints.fixed & ~restricted.fixed)
    return fit


def _bounds(game: InvertibleMarket, constraints: Constraints) -> tuple[Tensor, Tensor]:
    """The user's, and those of the model: the nesting is a correlation."""
    lower, upper = constraints.lower.clone(), constraints.upper.clone()
    if "nesting" in game.split(lower):
        game.split(lower)["nesting"].clamp_(min=0)
        game.split(upper)["nesting"].clamp_(max=MOST_NESTING)
    if (lower > upper).any() or game.split(upper)["slope"] <= 0:
        raise InputError(f"restrictions must allow a positive slope, and a nesting from 0 to {MOST_NESTING}")
    return lower, upper


def _coefficients(equations: Equations, values: Values, position: dict[str, int]) -> Tensor:
    game, constraints, (quality, cost) = equations.game, equations.constraints, equations.sides(values)[..., None]
    found = (equations.demand.coefficients(quality) + equations.supply.coefficients(cost))[0]
    found[list(position.values())] = found.new_tensor([values[name] for name in position])
    found = constraints.lower.where(constraints.fixed, found)
    for name, regression in (("intercept", equations.demand), ("cost", equations.supply)):
        game.split(found)[name][_unsold(equations, name, regression)] = found[regression.effect].median()
    return found


def _unsold(equations: Equations, name: str, regression: Regression) -> Tensor:
    constraints = equations.constraints
    return equations.game.split((regression.count[constraints.tie] == 0) & ~constraints.fixed)[name]


def _errors(equations: Equations, values: Values, near: Linearised, positions: list[int]) -> Tensor:
    """Draws [draws, coefficients] from the clustered sandwich. Each effect adds the noise in its own mean."""
    regressions, shocks = (equations.demand, equations.supply), equations.shocks(equations.sides(values))
    influence = [-torch.linalg.solve(near.jacobian, near.terms.T).T]
    influence += [regression.loadings.T * shock[:, None] for regression, shock in zip(regressions, shocks, strict=True)]
    covariance = equations.clusters.covariance(torch.cat(influence, 1))
    size = covariance.diagonal().sqrt().clamp(min=torch.finfo(covariance.dtype).tiny ** 0.25)
    variances, directions = torch.linalg.eigh(covariance / size / size[:, None])
    shared, own = standard_draws(len(size) + len(equations.game.centre)).to(size).tensor_split([len(size)], 1)
    shared = shared @ (directions * variances.clamp(min=0).sqrt()).T * size
    nonlinear, *by_shifters = shared.split([part.shape[1] for part in influence], 1)
    errors = torch.zeros_like(own)
    errors[:, positions] = nonlinear
    for regression, shock, side, slopes in zip(regressions, shocks, near.sides, by_shifters, strict=True):
        direct = own * _effect_deviations(regression, shock, equations.clusters.run)
        direct -= slopes @ regression.means(regression.shifters).T
        direct[:, regression.positions] = slopes
        errors += direct[:, equations.constraints.tie] + nonlinear @ regression.coefficients(side)
    return errors


def _effect_deviations(regression: Regression, shock: Tensor, run: Tensor) -> Tensor:
    """[coefficients], from one variance for all effects, which allows for shocks that last through a run of periods."""
    cell = (regression.effect * (int(run.max()) + 1) + run).unique(return_inverse=True)[1]
    squares = shock.square().sum().maximum(cell.bincount(shock).square().sum())
    variance = squares / max(len(shock) - regression.unknowns, 1)
    return (variance / regression.count.clamp(min=1)).sqrt() * (regression.count > 0) * ~regression.constraints.fixed


def _negative_costs(equations: Equations, values: Values) -> list[str]:
    negative = equations.costs(values) < 0
    if negative.double().mean() <= FEW_NEGATIVE:
        return []
    return [
        f"{int(negative.sum()):,} of {len(negative):,} marginal costs are negative, so demand is too inelastic to "
        "explain those prices. Nests, other instruments, or owners that price fewer products together may cure it; "
        "until then, distrust markups and what-ifs."
    ]


def _mark(fit: Fit, equations: Equations, plan: Plan, position: dict[str, int], held: Tensor) -> None:
    """Say which coefficients are not identified. Costs are no surer than the markups that they are read from."""
    assert fit.uncertainty is not None
    game, doubts, marks = equations.game, dict(plan.doubts), [ON_BOUND * bool(x) for x in held.tolist()]
    deviation, positions = fit.uncertainty.errors.square().mean(0).sqrt(), game.split(torch.arange(len(held)))
    for name, at in position.items():
        if held[at] and name not in doubts:
            fit.warnings.append(
                f"The data would put the {name} beyond {float(fit.coefficients[at]):g}, where it is held."
            )
        elif deviation[at] > VAGUE[name] * (fit.coefficients[at] if name == "slope" else 1):
            doubts.setdefault(name, IMPRECISE)
    for name, reason in doubts.items():
        marks[position[name]] = reason
        for at in positions["cost"][~game.split(equations.constraints.fixed)["cost"]].tolist():
            marks[at] = f"It follows from the {name}, which the data do not pin."
    for name, regression in (("intercept", equations.demand), ("cost", equations.supply)):
        for at in positions[name][_unsold(equations, name, regression).cpu()].tolist():
            marks[at] = UNSOLD
        for at in regression.absorbed:
            marks[at] = ABSORBED
    fit.unidentified = marks
