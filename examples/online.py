"""Learn a market while it runs: predict each period, then learn from it. Halfway through, one firm's costs jump.

python examples/online.py
"""

import torchgames as tg

simulator = tg.Simulator(seed=0)
learner = tg.OnlineLearner(simulator.game, half_life=200)

for stretch in range(6):
    if stretch == 3:
        simulator.game.split(simulator.coefficients)["cost"][0] += 0.3
    observations, missed = simulator.sample(150, noise=0.1), 0.0
    truth = simulator.game.equilibrium(simulator.coefficients, observations.batch.context).action
    for index in range(len(observations)):
        period = observations[index]
        missed += float((learner.predict_one(period.context) - truth[index]).norm())
        learner.learn_one(period)
    print(f"after {learner.periods:>5,} periods: {missed / len(observations):.4f} from the true equilibrium")

for change in learner.changes:
    print(f"play had changed by period {change['period']}, first for {change['action']}")
print(learner.to_fit())
