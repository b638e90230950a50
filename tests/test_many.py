"""Many fits at once are the same as one at a time."""

import numpy as np
import pytest
import torch

import torchgames as tg
from benchmarks.baseline import fit_recipe
from tests.exact_cournot import small_market
from tests.game_cases import CASES
from torchgames.estimators import many
from torchgames.kernels.compiling import use_kernels

SHORT = tg.Descent(25)


def assert_as_separate(datasets, game=tg.Cournot, **options):
    options = {"method": "sub", "descent": SHORT} | options
    for data, together in zip(datasets, tg.fit_many(datasets, game, **options), strict=True):
        alone = tg.fit(data, game, **options)
        torch.testing.assert_close(together.coefficients, alone.coefficients, rtol=1e-6, atol=1e-7)
        assert (together.method, together.in_money) == (alone.method, alone.in_money)


@pytest.fixture
def descents(monkeypatch):
    """The shape of the actions in each descent that `fit_many` runs."""
    shapes, descend = [], many.descend

    def recorded(model, batch, settings):
        shapes.append(tuple(batch.action.shape))
        descend(model, batch, settings)

    monkeypatch.setattr(many, "descend", recorded)
    return shapes


@pytest.mark.parametrize("name", ["cournot", "cournot-shared", "quadratic-box", "polymatrix", "bertrand"])
def test_each_game_descends_as_one_batch(name, descents):
    torch.manual_seed(0)
    case = CASES[name]()
    datasets = []
    for seed in range(2):
        context, action, _ = case.sample(case.periods, seed)
        other = case.game.equilibrium(case.truth * (1 + 0.2 * torch.rand_like(case.truth)), context).action
        datasets.append(tg.Observations(context, action.lerp(other, torch.rand(len(action), 1).double())))
    with use_kernels(False):
        assert_as_separate(datasets, case.game, descent=tg.Descent(8))
    # Bertrand's calibration sets what an absent rival counts for, which two datasets cannot share.
    assert name == "bertrand" or descents == [(2, case.periods, len(case.game.owner))]


def test_tables_may_differ_in_network_length_units_prices_and_gaps():
    tables = [small_market(seed, 1, 0)[0].table(30, 0.2, prices=seed == 0) for seed in range(3)]
    tables[1] = tables[1].assign(signal=1e3 * tables[1].signal + 1e6)
    tables[2].loc[::7, "quantity"] = np.nan
    assert_as_separate([*tables, tables[0].head(60), tg.Simulator(0).table(30, 0.1)])


@pytest.mark.parametrize("options", [{"descent": tg.Descent(25, batch_size=4)}, {"method": "vi"}])
def test_other_settings_are_passed_on(options):
    assert_as_separate([small_market(seed, 1, 0)[0].table(12, 0.2) for seed in range(2)], **options)


@pytest.mark.parametrize(
    ("kernels", "dtype", "tolerance"),
    [(True, torch.float64, 1e-11), (False, torch.float64, 1e-11), (False, torch.float32, 1e-4)],
)
def test_the_recipe_is_that_of_the_numpy_baseline(kernels, dtype, tolerance, descents, monkeypatch):
    monkeypatch.setattr(many, "BYTES_AT_ONCE", 2 * 20 * 29 * dtype.itemsize)
    simulators = [tg.Simulator(seed) for seed in range(4)]
    datasets = [simulator.sample(20, noise) for simulator, noise in zip(simulators, (0, 0.1, 1, 3), strict=True)]
    game, totals = simulators[0].game, [float(simulator.coefficients.sum()) for simulator in simulators]
    descent = tg.Descent(300, "euclidean", 0.01, average=False)
    with use_kernels(kernels):
        fits = tg.fit_many(datasets, game, descent=descent, normalisation="simplex", total=totals, dtype=dtype)
    assert descents == ([] if kernels else [(2, 20, 29)] * 2) and game.centre.dtype == torch.float64
    for fit, data, total in zip(fits, datasets, totals, strict=True):
        context, action, _ = data.batch
        arrays = (action, context["signal"][..., 0], context["capacity"], game.owner, game.market)
        expected = fit_recipe(*(array.numpy() for array in arrays), total, 300, 0.01)
        assert fit.coefficients.numpy() == pytest.approx(expected, abs=tolerance)
    assert (expected == 0).any()  # so the projection was put to work


def test_rounding_in_the_data_does_not_steer_a_descent():
    simulator = tg.Simulator(1000)
    context, action, _ = simulator.sample(20).batch
    twins = [tg.Observations(context, action * (1 - tweak)) for tweak in (0, 1e-15, 2e-15)]
    first, *others = tg.fit_many(twins, simulator.game, descent=SHORT)
    assert all(torch.allclose(first.coefficients, other.coefficients) for other in others)


def test_a_bootstrap_spreads_as_fresh_samples_do():
    simulator = small_market(0, 1, 0)[0]
    context, descent = simulator.contexts(20), tg.Descent(60)

    def spread(fits):
        return torch.stack([fit.model(context) for fit in fits]).std(0).mean().item()

    fresh = tg.fit_many([simulator.sample(60, 0.2) for _ in range(16)], simulator.game, descent=descent)
    resampled = tg.bootstrap(simulator.table(60, 0.2), draws=16, descent=descent)
    assert spread(resampled) == pytest.approx(spread(fresh), rel=0.3)


def test_a_bootstrap_is_seeded_and_draws_whole_blocks(monkeypatch):
    monkeypatch.setattr(many, "fit_many", lambda datasets, game: torch.stack([each.batch.action for each in datasets]))
    simulator, batch = small_market(0, 10, 0)
    data = tg.Observations(batch.context, torch.arange(10.0)[:, None].expand(-1, 6))
    first, again, other = (tg.bootstrap(data, simulator.game, block=4, seed=seed)[..., 0] for seed in (0, 0, 1))
    assert first.shape == (100, 10) and torch.equal(first, again) and not torch.equal(first, other)
    assert (first.diff()[:, [0, 1, 2, 4, 5, 6, 8]] % 10 == 1).all()


def test_a_warning_is_given_once_with_its_count():
    table = small_market(0, 1, 0)[0].table(10, 0.1)
    outside = table.assign(quantity=table.quantity - 0.05)
    with pytest.warns(tg.FitWarning, match="In 2 of 3 fits: .*outside their bounds") as caught:
        tg.fit_many([outside, table, outside], descent=tg.Descent(1))
    assert len(caught) == 1


def test_bad_input_is_named():
    table = small_market(0, 1, 0)[0].table(5, 0.1)
    for call, message in [
        (lambda: tg.fit_many(table), "list of datasets"),
        (lambda: tg.fit_many([table, table.assign(quantity=np.nan)]), "dataset 2: "),
        (lambda: tg.fit_many([table], normalisation="simplex", total=[1, 2]), "total"),
        (lambda: tg.fit_many([table], ridge=1), "ridge"),
        (lambda: tg.bootstrap(table, block=5), "block"),
    ]:
        with pytest.raises(tg.InputError, match=message):
            call()
