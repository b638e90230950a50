"""A table's `feature_*` columns, which are a network's input in any game."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from torchgames.data import checks
from torchgames.data.batch import Observations
from torchgames.data.panel import columns_like, require_room
from torchgames.data.table import Table
from torchgames.data.table_format import listed
from torchgames.errors import InputError


def with_features(observations: Observations, table: Table, columns: Sequence[str] | None = None) -> Observations:
    """The observations of `table`, with `features` [periods, actions, columns] in their context.

    By default the columns are all those named `feature_*`, sorted. An action without a row has zeros.
    """
    found = columns_like(table, "feature")
    columns = found if columns is None else columns
    if missing := [column for column in columns if column not in table]:
        raise InputError(
            f"{table.name} has no column {listed(missing)}, which the network was trained on; its feature columns "
            f"are {listed(found) or 'none'}. Add it, or name its header with --columns {missing[0]}=HEADER."
        )
    if not columns:
        return observations
    (context, action, outcomes), rows = observations.batch, observations.rows
    require_room(table, len(action), action.shape[1] * len(columns))
    assert rows is not None
    features = action.new_zeros(*action.shape, len(columns))
    for position, column in enumerate(columns):
        features[*rows, position] = torch.from_numpy(checks.complete(table, column)).to(features)
    context = {**context, "features": features}
    return Observations(context, action, outcomes, periods=observations.periods, rows=rows, feature_columns=columns)
