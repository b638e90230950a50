"""A recurrent network reads the last periods' play and feeds demand to a game, all in an ordinary PyTorch loop."""

import torch
from torch import nn
from torch.utils.data import DataLoader

import torchgames as tg

PERIODS, WINDOW = 400, 6
torch.manual_seed(0)

# Three firms share a market whose demand moves in irregular waves. They see it; the data hold only their output.
simulator = tg.Simulator(links=[(firm, "market") for firm in "ABC"])
demand = [0.0, 1.0]
for surprise in 0.15 * torch.randn(PERIODS + WINDOW - 2, dtype=torch.float64):
    demand.append(1.6 * demand[-1] - 0.95 * demand[-2] + float(surprise))
signal, capacity = 2 + torch.tensor(demand)[:, None, None].expand(-1, 3, 1), torch.full((len(demand), 3), 5.0)
exact = simulator.game.equilibrium(simulator.coefficients, {"capacity": capacity, "signal": signal}).action
play = (exact + 0.005 * torch.randn_like(exact)).float()

# Each period's context holds the play of the periods before it, [periods, WINDOW, firms], and never its own.
history = play[:-1].unfold(0, WINDOW, 1).transpose(1, 2)
context = {"capacity": capacity[WINDOW:], "history": (history - play[:300].mean(0)) / play[:300].std(0)}
data = tg.Observations(context, play[WINDOW:])
past, future = data.split(300)


class DemandReader(nn.Module):
    """From histories [periods, WINDOW, firms] to a shift of the market's demand, [periods, 1]."""

    def __init__(self):
        super().__init__()
        self.recurrent, self.head = nn.GRU(3, 8, batch_first=True), nn.Linear(8, 1)

    def forward(self, history):
        return self.head(self.recurrent(history)[0][:, -1])


game = tg.Cournot(simulator.game.links, signals=[]).calibrated(past.batch.to(torch.float64))
model = tg.NeuralGame(game, DemandReader(), blocks=["intercept"], source="history").float()
loss = tg.LikelihoodLoss(model, periods=len(past))
optimizers = [
    torch.optim.Adam(model.network.parameters(), lr=0.03),
    tg.optim.ExponentiatedGradient(model.simplex_parameters()),
]
for _ in range(25):
    for batch in DataLoader(past, batch_size=60, shuffle=True):
        model.zero_grad()
        loss(batch).backward()
        for optimizer in optimizers:
            optimizer.step()

fit = tg.as_fit(loss, data, held_out=len(future), shocks="none")
error = (fit.model(future.batch.context) - future.batch.action).square().mean().sqrt().item()
baseline = play[-len(future) - 1 :].diff(dim=0).square().mean().sqrt().item()
print(f"Error one period ahead: {error:.4f}, against {baseline:.4f} for the last value")
