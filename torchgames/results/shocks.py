"""The hidden shocks of observed periods, as a table."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch

from torchgames.data.batch import Observations
from torchgames.data.table import Source, read_table
from torchgames.forecasting.attribution import estimated_shocks
from torchgames.results.record import FitRecord


@torch.no_grad()
def shocks(fit: FitRecord, data: Source | Observations | None) -> pd.DataFrame:
    game, forecaster = fit.game, fit.forecaster
    if fit.history is None or forecaster is None or not forecaster.found:
        return pd.DataFrame(columns=["period", *game.action_labels, "shock", "estimate"])
    batch, periods = fit.history.batch, fit.history.periods
    if data is not None:
        data = data if isinstance(data, Observations) else fit.model.read(read_table(data, action=game.action_name))
        data = data.on_time()
        batch, periods = data.batch.like(game.centre), data.periods
    coefficients, context = fit.model.resolve(batch.context)
    outcomes = {name: values for name, values in batch.outcomes.items() if name in fit.history.batch.outcomes}
    batch, ticks = batch._replace(context=context, outcomes=outcomes), forecaster.clock.ticks(periods)
    found = estimated_shocks(game, coefficients, batch, ticks)
    values = torch.stack(list(found.values()), -1).numpy()
    period, action, kind = (~np.isnan(values)).nonzero()
    return pd.DataFrame(
        {"period": np.asarray(periods, dtype=object)[period]}
        | {column: np.asarray(names, dtype=object)[action] for column, names in game.action_labels.items()}
        | {"shock": np.array([name.removesuffix("_shock") for name in found], dtype=object)[kind]}
        | {"estimate": values[period, action, kind]}
    )
