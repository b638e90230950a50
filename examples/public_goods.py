"""A public good on a network: eight villages on a river each clean it up, and enjoy what their neighbours clean.

Village i earns (need_i + rain_i · effect_i) x_i − x_i² / 2 − spillover · x_i Σ_neighbours x_r, so the more its
neighbours do, the less it does. From noisy efforts we learn the spillover, then ask where a subsidy does most.

    python examples/public_goods.py
"""

import torch

import torchgames as tg

villages = list("ABCDEFGH")
position = torch.arange(len(villages))
neighbours = (position[:, None] - position).abs() == 1
game = tg.Quadratic(villages, signals=["rain"], network=neighbours, upper=2.0)

torch.manual_seed(0)
need, effect = 1 + 0.3 * torch.rand(8), 0.2 + 0.2 * torch.rand(8)
truth = game.join({"intercept": need, "rain": effect, "interaction": 0.35, "curvature": 1.0})
context = {"signal": torch.randn(150, 8, 1, dtype=torch.float64)}
effort = game.equilibrium(truth, context).action
observed = game.feasible_set(context).project(effort + 0.1 * torch.randn_like(effort))

# Play cannot reveal a village's unit of utility, so we choose it. And we take the spillover to be the same everywhere.
known = [tg.Restriction("curvature", value=1.0), tg.Restriction("interaction", tie="all")]
fit = tg.fit(tg.Observations(context, observed), game, restrictions=known)
spillover = fit.parameters().query("parameter == 'interaction'").iloc[0]
print(f"spillover: {spillover['estimate']:.3f} ± {spillover['std_error']:.3f} (truth 0.350)")


def total_effort_gained(game: tg.Game, coefficients: torch.Tensor) -> torch.Tensor:
    """In average weather, per unit of subsidy to each village: equilibria are differentiable in the coefficients."""
    coefficients = coefficients.clone().requires_grad_()
    total = game.equilibrium(coefficients, {"signal": torch.zeros(8, 1, dtype=torch.float64)}).action.sum()
    return game.split(torch.autograd.grad(total, coefficients)[0])["intercept"]


learned, actual = total_effort_gained(fit.game, fit.coefficients), total_effort_gained(game, truth)
for village, estimate, exact in zip(villages, learned, actual, strict=True):
    print(f"a subsidy to {village} adds {estimate:.2f} to total effort (truth {exact:.2f})")
