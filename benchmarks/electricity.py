"""Australia's electricity market in June 2017: prediction error, and how the fitted costs rank.

python benchmarks/electricity.py FOLDER   (which holds dispatch.csv and costs.csv)
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd

import torchgames as tg
from training.evaluation import baselines

FIRST_TEST_DAY = "2017-06-24"
LINK = ["firm", "market"]


def rmse(predicted, table):
    return ((predicted - table["quantity"]) ** 2).mean() ** 0.5


def cost_ranks(fit, training, published):
    """Spearman's correlation with the published costs, within regions: quantities cannot compare two regions."""
    parameters = fit.parameters()
    by_link = parameters.query("parameter == 'cost'").set_index(LINK)["estimate"]
    use = (training["quantity"] / training["capacity"]).groupby([training[name] for name in LINK]).mean()
    predicted = fit.predict(training).groupby(LINK)
    quadratic = parameters.query("parameter == 'quadratic_cost'").set_index("firm")["estimate"]
    at_half = by_link + (predicted["capacity"].mean() / 2).mul(quadratic, level="firm")
    table = pd.DataFrame({"linear cost": by_link, "marginal cost at half load": at_half, "idle share": 1 - use})
    ranks = table.assign(published=published).groupby("market").rank()
    centred = ranks - ranks.groupby("market").transform("mean")
    return centred.corr()["published"].drop("published")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", tg.FitWarning)  # the quantities beyond their bounds
    table = pd.read_csv(folder / "dispatch.csv")
    training, test = table[table["period"] < FIRST_TEST_DAY], table[table["period"] >= FIRST_TEST_DAY]
    fits = {method: tg.fit(training, method=method) for method in ("likelihood", "sub", "vi")}
    for method, fit in fits.items():
        print(f"{method:<12}{rmse(fit.predict(test)['predicted'], test):.1f} MW")
    game = fits["likelihood"].game
    observations, count = game.read(table), training["period"].nunique()
    period, link = observations.rows[:, test.index]
    for name, predicted in baselines(game, observations, count).items():
        print(f"{name:<12}{rmse(predicted[period - count, link].numpy(), test):.1f} MW")
    published = pd.read_csv(folder / "costs.csv").set_index(LINK).iloc[:, 0]
    print(cost_ranks(fits["likelihood"], training, published).round(2).to_string())
    print(fits["likelihood"].deviations(training).groupby("firm")["share"].sum().nlargest(5).round(2).to_string())


if __name__ == "__main__":
    main()
