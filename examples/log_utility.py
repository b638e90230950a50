"""A game that is not quadratic: three advertisers split their budgets over two channels.

Advertiser i buys x_ik in channel k, and earns Σ_k taste_ik log x_ik − crowding x_ik (what rivals buy of k).

    python examples/log_utility.py [TABLE]    # also writes the simulated play, for --game examples.log_utility:game
"""

import sys

import cvxpy as cp
import pandas as pd
import torch

import torchgames as tg

names, channels = ["ann", "bob", "cy"], ["search", "video"]
bought = [cp.Variable(2) for _ in names]
taste = cp.Parameter((3, 2), nonneg=True, name="taste")
crowding = cp.Parameter(name="crowding")
budget, rate = cp.Parameter(3, name="budget"), cp.Parameter(6, name="rate")  # per player, and per action

players = []
for i, (name, x) in enumerate(zip(names, bought, strict=True)):
    rivals = sum(other for other in bought if other is not x)
    utility = taste[i] @ cp.log(x) - crowding * (rivals @ x)
    players.append(tg.Player(name, x, utility, [rate[2 * i : 2 * i + 2] @ x <= budget[i]]))

labels = {"player": [name for name in names for _ in channels], "channel": channels * 3}
game = tg.ConvexGame(players, [taste, crowding], action_name="bought", action_labels=labels)


def simulate(periods: int, noise: float) -> pd.DataFrame:
    """Equilibria under random budgets and rates, observed with relative noise."""
    truth = game.join({"taste": [3, 1, 2, 2, 1, 2], "crowding": 0.5})
    budget, rate = (0.5 + torch.rand(periods, size, dtype=torch.float64) for size in (3, 6))
    context = {"budget": budget, "rate": rate}
    exact = game.equilibrium(truth, context).action
    observed = game.feasible_set(context).project(exact * (noise * torch.randn_like(exact)).exp())
    columns = {"bought": observed, "rate": rate, "budget": budget[:, game.owner], "exact": exact}
    table = pd.DataFrame({"period": period, **labels} for period in range(periods)).explode(list(labels))
    return table.assign(**{name: values.flatten().numpy() for name, values in columns.items()})


if __name__ == "__main__":
    torch.manual_seed(0)
    past, future = simulate(40, noise=0.05), simulate(20, noise=0.05)
    fit = tg.fit(past, game)
    print(fit)
    predicted = fit.predict(future)
    for column in ("predicted", "bought"):
        print(f"{column}: {(predicted[column] - predicted['exact']).abs().mean():.4f} from the true equilibrium")
    if sys.argv[1:]:
        past.drop(columns="exact").to_csv(sys.argv[1], index=False)
