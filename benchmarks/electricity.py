"""Australia's electricity market in June 2017: how the fitted costs rank.

python benchmarks/electricity.py FOLDER   (which holds dispatch.csv and costs.csv)
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd

import torchgames as tg

FIRST_TEST_DAY = "2017-06-24"
LINK = ["firm", "market"]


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
    training = table[table["period"] < FIRST_TEST_DAY]
    published = pd.read_csv(folder / "costs.csv").set_index(LINK).iloc[:, 0]
    print(cost_ranks(tg.fit(training), training, published).round(2).to_string())


if __name__ == "__main__":
    main()
