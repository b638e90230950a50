"""A network turns the weather into demand, and an ordinary PyTorch loop trains it together with θ."""

import torch
from torch import nn
from torch.utils.data import DataLoader

import torchgames as tg

torch.manual_seed(0)

# Demand in the paper's seven markets rises in heat and in cold. Only the weather is recorded, not the demand.
simulator = tg.Simulator()
weather = torch.randn(600, 4, dtype=torch.float64)
signal = (2 * weather[:, 0].abs() + weather[:, 1].tanh() - 2)[:, None, None].expand(-1, 29, 1)
capacity = simulator.capacity.expand(600, -1)
play = simulator.game.equilibrium(simulator.coefficients, {"capacity": capacity, "signal": signal}).action
past, future = tg.Observations({"capacity": capacity, "features": weather}, play).split(500)

game = tg.Cournot(simulator.game.links, signals=[]).calibrated(past.batch)
network = nn.Sequential(nn.Linear(4, 32), nn.SiLU(), nn.Linear(32, len(game.markets)))
model = tg.NeuralGame(game, network, blocks=["intercept"])
loss = tg.LikelihoodLoss(model, periods=len(past))
optimizers = [
    torch.optim.Adam(model.network.parameters(), lr=0.01),
    tg.optim.ExponentiatedGradient(model.simplex_parameters()),
]
for epoch in range(1, 11):
    for batch in DataLoader(past, batch_size=32, shuffle=True):
        model.zero_grad()
        loss(batch).backward()
        for optimizer in optimizers:
            optimizer.step()
    if epoch % 5 == 0:
        error = tg.predictability_loss(model, future.batch).sqrt().item()
        print(f"epoch {epoch}: held-out error {error:.3f}")

baseline = tg.predictability_loss(tg.fit(past, game).model, future.batch).sqrt().item()
print(f"without the network: {baseline:.3f}")
