"""A user's subclass of `Game`, as written against release 0.1.0: whatever it overrides is used."""

from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml
from torch.testing import assert_close

import torchgames as tg

RELEASED = yaml.safe_load((Path(__file__).parent / "fixtures" / "surface-0.1.0.yaml").read_text(encoding="utf-8"))

pytestmark = pytest.mark.filterwarnings("ignore::torchgames.FitWarning")

# Exact play when the values are 3 and 2, and crowding is 1.
RAIN = [3, 3, 6, 6, 4.5, 4.5, 1.5, 1.5]
HERDS = pd.DataFrame({"period": [1, 1, 2, 2, 3, 3, 4, 4], "player": ["ann", "bob"] * 4, "rain": RAIN, "quota": 9})
HERDS["herd"] = HERDS["rain"] * ([4 / 3, 1 / 3] * 4)


class Meadow(tg.Game):
    action_name = "herd"
    given = {"rain": "period", "quota": "player"}  # noqa: RUF012

    def __init__(self):
        super().__init__(["ann", "bob"], [0, 1], [tg.Block("value", 2), tg.Block("crowding", positive=True)])

    def utilities(self, coefficients, own, rivals, context):
        value, crowding = self.split(coefficients).values()
        return own * (value * context["rain"][..., None] - crowding * (own + rivals.flip(-1)))

    def feasible_set(self, context):
        return tg.Polyhedron(torch.zeros_like(context["quota"]), context["quota"])


def meadow(**overrides):
    return type("Overridden", (Meadow,), overrides)()


def true_model(game):
    return tg.InverseGame(game, start=game.join({"value": [3, 2], "crowding": 1}))


def doubled(name):
    """An override that gives twice what the default gives."""
    return {name: lambda self, *arguments: 2 * getattr(Meadow, name)(self, *arguments)}


def closed_form(self, coefficients, action, context):
    value, crowding = self.split(coefficients).values()
    return (
        ((value * context["rain"][..., None] / crowding - action.flip(-1)) / 2).clamp(min=0).minimum(context["quota"])
    )


def off_equilibrium():
    batch = Meadow().read(HERDS).batch
    return batch._replace(action=batch.action + 0.5)


@pytest.mark.parametrize(("name", "loss"), [("gains", tg.suboptimality_loss), ("pseudo_gradient", tg.vi_loss)])
def test_losses_are_made_of_the_overrides(name, loss):
    usual, overridden = (loss(true_model(game), off_equilibrium()) for game in (Meadow(), meadow(**doubled(name))))
    assert usual > 0.1
    assert_close(overridden, 2 * usual)


@pytest.mark.parametrize(
    ("overrides", "loss"),
    [
        ({"best_response": lambda self, coefficients, action, context: action}, tg.suboptimality_loss),
        ({"linear_response": lambda self, coefficients, action, context: action}, tg.vi_loss),
        ({"deviation_set": lambda self, action, context: tg.Polyhedron(action, action)}, tg.suboptimality_loss),
        ({"deviation_set": lambda self, action, context: tg.Polyhedron(action, action)}, tg.vi_loss),
    ],
)
def test_players_who_are_told_to_stay_gain_nothing(overrides, loss):
    assert loss(true_model(meadow(**overrides)), off_equilibrium()).item() == pytest.approx(0, abs=1e-7)


def test_a_quick_subgradient_is_made_of_the_features():
    game = meadow(has_quick_subgradient=lambda self, context: True, **doubled("features"))
    usual, overridden = (tg.suboptimality_loss(true_model(each), off_equilibrium()) for each in (Meadow(), game))
    assert_close(overridden, 2 * usual)


def test_unobserved_play_is_completed_by_the_override():
    game = meadow(complete=lambda self, coefficients, action, context: action.nan_to_num(0.0))
    batch = off_equilibrium()
    without_bob = [batch._replace(action=batch.action * torch.tensor([1, blank])) for blank in (torch.nan, 0)]
    assert_close(*(tg.suboptimality_loss(true_model(game), each) for each in without_bob))


def test_predictions_are_the_overridden_equilibrium_and_outcomes():
    def equilibrium(self, coefficients, context):
        found = Meadow.equilibrium(self, coefficients, context)
        return found._replace(action=found.action + 1)

    game = meadow(equilibrium=equilibrium, outcomes=lambda self, coefficients, action, context: {"milk": 10 * action})
    predicted = tg.Fit(true_model(game), "sub", in_money=True).predict(HERDS)
    assert predicted["predicted"].tolist() == pytest.approx(HERDS["herd"] + 1)
    assert predicted["predicted_milk"].tolist() == pytest.approx(10 * (HERDS["herd"] + 1))


def test_tables_are_read_by_the_override():
    def read(self, table):
        context, action, _ = (observations := Meadow.read(self, table)).batch
        return tg.Observations(context, action.flip(-1), periods=observations.periods)

    value = tg.fit(HERDS, meadow(read=read)).model.blocks()["value"]
    assert (value[1] / value[0]).item() == pytest.approx(3 / 2, rel=1e-3)


def test_parameters_are_shown_as_the_overrides_say():
    def derived(self, coefficients):
        return {"half_value": ("value", self.split(coefficients)["value"] / 2)}

    game = meadow(derived=derived, only_bounded=lambda self, coefficients, batch: {1: "Bob never says."})
    table = tg.fit(HERDS, game).parameters()
    value, half = (table.query(f"parameter == '{name}'") for name in ("value", "half_value"))
    assert half["estimate"].tolist() == pytest.approx((value["estimate"] / 2).tolist())
    assert value["identified"].tolist() == [True, False]
    assert "Bob never says." in value.iloc[1].tolist()
    shown = tg.Fit(true_model(meadow(**doubled("reported"))), "sub").parameters()["estimate"]
    assert shown.tolist() == pytest.approx([6, 4, 2])


def test_what_the_data_do_not_pin_gets_the_overridden_reason():
    game = meadow(unidentified_reasons=lambda self, batch: ["It never rains."] * 3)
    assert tg.fit(HERDS.assign(rain=0, herd=0), game).unidentified[:2] == ["It never rains."] * 2


def test_a_fit_keeps_the_units_of_the_override():
    def calibrated(self, batch, keep=()):
        self.action_scale = torch.tensor([7.0, 2.0], dtype=torch.float64)
        return self

    assert tg.fit(HERDS, meadow(calibrated=calibrated)).game.action_scale.tolist() == [7, 2]


def test_observed_outcomes_set_the_scale_through_the_overrides():
    def outcomes(self, coefficients, action, context):
        return {"rent": self.split(coefficients)["crowding"] * action}

    def anchor(self, coefficients, batch):
        return coefficients * (batch.outcomes["rent"] / batch.action).mean() / coefficients[-1]

    context, action, _ = Meadow().read(HERDS).batch
    observations = tg.Observations(context, action, {"rent": 50 * action})
    game = meadow(outcomes=outcomes, anchor=anchor, best_response=closed_form)
    for method in ("likelihood", "sub"):
        assert tg.fit(observations, game, method=method).coefficients.tolist() == pytest.approx([150, 100, 50], 0.02)


def test_the_first_of_the_methods_is_the_default_and_others_are_refused():
    game = meadow(methods=("vi", "sub"))
    assert tg.fit(HERDS, game).method == "vi"
    with pytest.raises(tg.InputError, match="choose from vi, sub"):
        tg.fit(HERDS, game, method="likelihood")


METHODS = {
    name.removeprefix("Game."): [argument.partition("=")[0] for argument in arguments]
    for name, arguments in RELEASED["library"].items()
    if name.startswith("Game.") and arguments
}
HOOKS = {
    "likelihood": "read calibrated compensated equilibrium jacobian overshoot leaky_jacobian "
    "unidentified_reasons only_bounded",
    "sub": "read calibrated compensated best_response subgradient features complete",
    "vi": "read calibrated pseudo_gradient deviation_set complete",
}


@pytest.mark.parametrize("method", HOOKS)
def test_each_estimator_calls_its_hooks_with_the_released_arguments(method):
    called = set()

    def spy(name):
        def override(self, *arguments, **named):
            assert len(arguments) < len(METHODS[name]) and set(named) <= set(METHODS[name]), name
            called.add(name)
            return getattr(Meadow, name)(self, *arguments, **named)

        return override

    tg.fit(HERDS, meadow(**{name: spy(name) for name in METHODS}), method=method, descent=tg.Descent(steps=3))
    assert set(HOOKS[method].split()) - called == set()
