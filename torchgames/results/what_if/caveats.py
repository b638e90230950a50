"""What a what-if cannot give, and where it rests on assumptions, in plain words."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import torch
from torch import Tensor

from torchgames.results.record import FitRecord
from torchgames.results.tables import NO_MONEY, parameters
from torchgames.results.what_if.ledger import Ledger
from torchgames.results.what_if.scenario import Scenario, World, named

WITHHELD = (
    "The intervals are withheld: a merger's effect depends on the slope of demand, which this play alone does not "
    "identify, so the size shown is only an illustration. Fit a table with both prices and quantities."
)
WRONG_ECONOMICS = ("marginal costs are negative", "fitted as complements")  # warnings of a fit that answers repeat
Play = Sequence[tuple[World, Tensor]]  # the worlds before and after, each with its equilibrium [periods, actions]


def caveats(fit: FitRecord, scenario: Scenario, ledger: Ledger, play: Play, moved: Tensor) -> list[str]:
    """`moved` marks the actions that change in some period."""
    (before, _), (world, action) = play
    industry = world.industry
    if industry is None:
        return _assumed(fit, play, moved, moved, ())
    joint = _joint(before, world)
    touched = torch.isin(industry.market, industry.market[moved | joint])
    harmless = [] if fit.in_money else list(industry.gauges)
    if scenario.observed and all(before.context.get(name) is world.context.get(name) for name in ("signal", "cost")):
        harmless += ["intercept", *industry.signals, *industry.cost_blocks]  # the observed shocks make up for them
    messages = _mergers(world, joint) + _assumed(fit, play, touched, joint, harmless)
    if fit.method == "gmm" and scenario.observed is None:
        messages.append(
            "These rows are played without their own demand and cost shocks. For a baseline that is what happened, "
            "give them with their observed price and quantity."
        )
    messages += [message for message in fit.warnings if any(words in message for words in WRONG_ECONOMICS)]
    if not fit.in_money:
        lacking = "Prices" if fit.game.action_name == "quantity" else "Quantities, concentration"
        messages.append(
            f"{lacking}, profits and consumer surplus are not given, as this fit is on an arbitrary scale. "
            "Fit a table with both prices and quantities to have them."
        )
        return messages
    if (negative := (world.sales(action)["quantity"] < 0).any(0)).any():
        messages.append(
            f"Some sales in {_markets(world, negative)} are below zero, where linear demand means nothing; "
            "let those firms exit instead."
        )
    if not ledger.has_surplus.all():
        markets = _markets(world, ~ledger.has_surplus[industry.market])
        messages.append(f"Consumer surplus is not given for {markets}: {industry.surplus_needs}")
    return messages


def merges_on_assumed_slopes(fit: FitRecord, before: World, after: World) -> bool:
    """A merger acts through the slopes of demand. If play alone leaves those open, the prior would set its size."""
    if fit.in_money or fit.unidentified is None or after.industry is None:
        return False
    assumed = torch.tensor([bool(reason) for reason in fit.unidentified]).to(after.seller.device)
    return bool((assumed[after.industry.slot("slope")] & _joint(before, after)).any())


def _joint(before: World, after: World) -> Tensor:
    """The actions that a merger puts under one owner in one market."""
    return after.seller.bincount()[after.seller] > before.seller.bincount()[before.seller]


def _mergers(world: World, joint: Tensor) -> list[str]:
    assert world.industry is not None
    messages, game = [], world.game
    for owner in (world.owner.bincount() > 1).nonzero()[:, 0]:
        if not joint[world.owner[game.owner] == owner].any():
            firms = named([game.players[firm] for firm in (world.owner == owner).nonzero()[:, 0]])
            messages.append(f"{firms} share no market, so their merger changes nothing.")
    if joint.any():
        concave = world.industry.concave(world.coefficients, world.context)
        if (doubtful := ~concave.reshape(-1, len(joint)).all(0)).any():
            messages.append(
                f"The merged firm's profit is not concave in {_markets(world, doubtful)}, for the slopes of its "
                "parts' demand. No small change improves on the play shown, but a large one might."
            )
    return messages


def _assumed(fit: FitRecord, play: Play, touched: Tensor, central: Tensor, harmless: Collection[str]) -> list[str]:
    """The unidentified coefficients of the `touched` actions, with an example from the `central` ones if possible."""
    if not touched.any():
        return []
    if fit.unidentified is None:
        return ["Whether the data identify the parameters behind this answer was not assessed."]
    open_ratio = ~np.isin(fit.unidentified, ["", NO_MONEY])  # play depends on ratios alone
    doubted = fit.game.split(torch.from_numpy(open_ratio))
    if not any(marks.any() for name, marks in doubted.items() if name not in harmless):
        return []
    table, curved = parameters(fit, 0.9).head(len(fit.coefficients)), fit.game.positive.cpu().numpy()
    unknown = open_ratio & ~table["parameter"].isin(harmless).to_numpy() & _involved(play, touched)
    if not unknown.any():
        return []
    blocks = table["parameter"][unknown].value_counts(sort=False)
    counts = ", ".join(f"{count:,} of {name}" if count > 1 else str(name) for name, count in blocks.items())
    example = table.iloc[int((unknown * (1 + curved + 2 * _involved(play, central))).argmax())]
    labels = ", ".join(f"{label} '{example[label]}'" for label in fit.game.action_labels if example.get(label))
    return [
        f"This answer rests in part on assumed values, as the data do not identify some parameters that it involves "
        f"({counts}). Take the {example['parameter']}{f' of {labels}' * bool(labels)}: {example['note']}"
    ]


def _involved(play: Play, actions: Tensor) -> np.ndarray:
    """Which coefficients enter the marginal utility of these actions in either world, [coefficients]."""
    masks = []
    for world, action in play:
        weight = actions * torch.rand(action.shape, generator=torch.Generator().manual_seed(0)).to(action)
        weight = weight * world.industry.present(world.context) if world.industry else weight
        with torch.enable_grad():
            coefficients = world.coefficients.detach().requires_grad_()
            force = world.game.pseudo_gradient(coefficients, action, world.context)
            effect = torch.autograd.grad((weight * force).sum(), coefficients)[0]
        masks.append(effect.reshape(-1, effect.shape[-1]) != 0)
    return torch.cat(masks).any(0).cpu().numpy()


def _markets(world: World, actions: Tensor) -> str:
    assert world.industry is not None
    names = [world.industry.markets[market] for market in world.industry.market[actions].unique()]
    return f"market{'s' * (len(names) > 1)} {named(names)}"
