"""Messages are true, and speak of the user's own periods, players and lines."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

import torchgames as tg
from tests.streams import metrics, stream
from tests.test_game_overrides import HERDS, Meadow, meadow, true_model

SEASONS = HERDS.assign(period=[season for season in ("Q4 2020", "Q1 2020", "Q3 2020", "Q2 2020") for _ in "ab"])


def test_a_period_without_a_feasible_action_is_named_with_its_line(tmp_path):
    x, taste, purse = cp.Variable(), cp.Parameter(nonneg=True, name="taste"), cp.Parameter(name="purse")
    game = tg.ConvexGame([tg.Player("ann", x, taste * cp.sqrt(x), [x <= purse])], [taste])
    rows = pd.DataFrame({"period": ["13/05/2020", "14/04/2020", "15/06/2020"], "player": "ann", "purse": [-4, 1, 2]})
    rows.to_csv(path := tmp_path / "purses.csv", index=False)
    fit, place = tg.Fit(tg.InverseGame(game), "sub"), r"period '13/05/2020' \(purses.csv, line 2\)"
    with pytest.raises(tg.InputError, match=f"'ann'.*{place}"):
        fit.predict(path)
    with pytest.raises(tg.InputError, match=place):
        fit.counterfactual(path, baseline=path)
    with pytest.raises(tg.InputError, match=r"period '13/05/2020' \(the DataFrame, row 1\)"):
        tg.fit(rows.assign(action=0.5), game)


def test_a_utility_that_is_not_finite_names_its_period():
    def utilities(self, coefficients, own, rivals, context):
        return Meadow.utilities(self, coefficients, own, rivals, context) + (context["rain"][..., None] - 1.5).log()

    with pytest.raises(tg.InputError, match="'ann' is not finite at the play of period 'Q2 2020'"):
        tg.fit(SEASONS, meadow(utilities=utilities))


def bobs_cost(self, coefficients, own, rivals, context):
    return Meadow.utilities(self, coefficients, own, rivals, context) * torch.tensor([1, -1])


@pytest.mark.parametrize(
    "learn",
    [lambda game: tg.fit(HERDS, game, method="vi"), lambda game: tg.OnlineLearner(game).learn_many(HERDS[:2])],
    ids=["batch", "online"],
)
def test_a_utility_that_is_not_concave_is_noticed(learn):
    with pytest.warns(tg.FitWarning) as caught:
        learn(meadow(utilities=bobs_cost))
    assert any(str(warning.message).startswith("The utility of 'bob' is not concave") for warning in caught)


def test_concave_and_linear_utilities_are_not_doubted():
    batch = Meadow().read(HERDS).batch
    for crowding in (1, 0):
        coefficients = true_model(Meadow()).coefficients().detach() * torch.tensor([1, 1, crowding])
        assert Meadow().diagnosis(coefficients, batch) == ({}, [])


def coordination():
    return tg.Polymatrix({"ann": ["left", "right"], "bob": ["left", "right"]})


def test_a_doubt_of_a_streams_first_periods_ends_with_its_cause(tmp_path, no_report):
    rows = pd.DataFrame(coordination().action_labels).merge(pd.DataFrame({"period": range(12)}), "cross")
    rows = rows.sort_values("period").assign(probability=0.5)
    rows["reward"] = np.random.default_rng(0).random(len(rows)) * (rows["period"] >= 6)
    for periods, is_doubted in ((6, True), (12, False)):
        rows[: 4 * periods].to_csv(tmp_path / "data.csv", index=False)
        assert stream(tmp_path / "data.csv", tmp_path / "run", "--game", "tests.test_messages:coordination") == 0
        assert any("never change" in note for note in metrics(tmp_path / "run")["warnings"]) == is_doubted
