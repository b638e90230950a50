"""Chooses the moment that identifies each of the slope, the nesting and the conduct, and says what it assumes."""

from __future__ import annotations

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchgames.errors import InputError
from torchgames.estimators.gmm.equations import Equations, Moment, Values
from torchgames.estimators.gmm.instruments import STRONG, Instruments, listed, solve
from torchgames.estimators.gmm.regression import COLLINEAR, side_by_side
from torchgames.games.markets.market import CONDUCT_OPEN, INSTRUMENT

# Instruments are not credible if their slope makes more than this share of the costs negative. Cost shifters get less
# credit than columns that the user has declared to be instruments.
MOSTLY, OFTEN = 0.5, 0.1

UNCORRELATED = (
    "The slope rests on the assumption that hidden shocks to demand and to costs are uncorrelated (MacKay and Miller)."
)
EXOGENOUS = "The slope rests on least squares: the assumption that prices do not respond to hidden demand shocks."
BY_COST = "The slope rests on the known costs, and on the conduct that is assumed."
GIVEN = "The slope is given, not estimated."
NESTING_OPEN = (
    "No strong instrument moves the shares within nests, so the nesting comes from least squares, which overstates it "
    "and distorts the slope; products that come and go, or shifters that differ within a nest, would pin it."
)


@dataclass
class Plan:
    """What to solve, from where, and what to say of it.

    Attributes:
        moments: one for each coefficient that is estimated.
        strength: the F statistic of the instruments for each.
        doubts: why a coefficient is not identified.
    """

    start: dict[str, float]
    moments: dict[str, Moment] = field(default_factory=dict)
    strength: dict[str, float] = field(default_factory=dict)
    rests_on: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    doubts: dict[str, str] = field(default_factory=dict)

    def leave_conduct_open(self) -> None:
        self.doubts["conduct"] = CONDUCT_OPEN
        self.warnings.append(f"The conduct is held at 0. {CONDUCT_OPEN}")


def identify(equations: Equations, given: Values, known_costs: bool) -> Plan:
    """A plan for the coefficients that are not `given`. `known_costs` is whether fixed costs are facts."""
    plan = Plan({"slope": 1.0, "nesting": 0.0, "conduct": 0.0} | dict(given))
    known = equations.supply.residual(equations.supply.known.to(equations.rows.price))
    known_costs = known_costs and bool(known.norm() > COLLINEAR)
    _Demand(equations, plan, given).identify(known if known_costs and "conduct" in given else None)
    if "conduct" not in given and known_costs:
        plan.moments["conduct"] = _on_costs(known)
        plan.rests_on.append("The conduct rests on the known costs.")
    elif "conduct" not in given and plan.start["slope"] > 0 and plan.start["nesting"] < 1:
        _identify_conduct(equations, plan)
    return plan


class _Demand:
    """The regression of the log odds on the price and the log share within the nest, where those are unknown."""

    def __init__(self, equations: Equations, plan: Plan, given: Values) -> None:
        self.equations, self.plan, rows = equations, plan, equations.rows
        columns = {"slope": -rows.price, "nesting": rows.log_within}
        known = sum(
            (given[name] * column for name, column in columns.items() if name in given), equations.demand.offset
        )
        self.response = equations.demand.residual(rows.log_odds - known)
        self.columns = {name: equations.demand.residual(x) for name, x in columns.items() if name not in given}
        for name, what in (("slope", "prices"), ("nesting", "shares within nests")):
            if name in self.columns and self.columns[name].norm() <= COLLINEAR * columns[name].norm():
                raise InputError(
                    f"the {what} do not vary beyond what effects and signals explain, so nothing shows the {name}; "
                    f"choose coarser effects, or give it by a restriction, such as parameter={name},value=0.5"
                )
        self.regressors = side_by_side(list(self.columns.values()), self.response)

    def identify(self, known_cost: Tensor | None) -> None:
        plan, source = self.plan, self.equations.game.slope_from
        if "slope" not in self.columns:
            plan.rests_on.append(GIVEN)
        if not self.columns:
            return
        if source == "least_squares":
            self._use(self.regressors)
            plan.rests_on += [EXOGENOUS] * ("slope" in self.columns)
            return
        instruments = self._instruments()
        if "slope" in self.columns:
            if source != "covariance" and self._by_instruments(instruments, insist=source == "instruments"):
                return
            self._by_pricing(known_cost if source == "auto" else None)
        if "nesting" in self.columns:
            self._nesting_alone(instruments)

    def _instruments(self) -> Instruments:
        """The table's own. If those are weak, with rivals' shifters too (Berry, Levinsohn and Pakes, 1995)."""
        equations, rows = self.equations, self.equations.rows
        for columns in [rows.instruments, *[rows.instruments | rows.rival_shifters] * bool(rows.rival_shifters)]:
            instruments = Instruments(columns, equations.demand.residual, equations.clusters)
            strength = instruments.strength(self.regressors)
            if min(strength) >= STRONG:
                break
        self.plan.strength |= dict(zip(self.columns, strength, strict=True)) if instruments.names else {}
        return instruments

    def _by_instruments(self, instruments: Instruments, insist: bool) -> bool:
        plan, names = self.plan, listed(instruments.names)
        if len(instruments.names) < len(self.columns):
            if insist:
                raise InputError("too few instruments vary beyond the effects and signals; add instrument_* columns")
            return False
        strength = min(plan.strength.values())
        self._use(instruments.combined(self.response, self.regressors, self.equations.game.gmm_steps))
        flaw = f"are weak (F = {strength:.3g}, under {STRONG:g})" if strength < STRONG else self._implausible()
        if flaw and not insist:
            plan.warnings.append(f"The instruments ({names}) {flaw}, so the slope does not rest on them.")
            return False
        if plan.start["slope"] <= 0:
            raise InputError(
                f"the instruments ({names}) make demand rise with the price; check them, or leave them out"
            )
        if flaw:
            plan.warnings.append(f"The instruments ({names}) {flaw}; they are used as asked.")
            plan.doubts |= dict.fromkeys(self.columns, f"Its instruments {flaw}; better ones would pin it.")
        plan.rests_on.append(
            f"The slope rests on the assumption that its instruments ({names}; F = {strength:,.0f}) are unrelated to "
            "hidden demand shocks."
        )
        return True

    def _implausible(self) -> str:
        """How the estimate at hand contradicts profit maximisation, even without collusion; or "" if it does not."""
        values = self.plan.start
        if values["slope"] <= 0:
            return "make demand rise with the price"
        if values["nesting"] >= 1:
            return ""  # that is the nests' fault, which the bounds report
        negative = float((self.equations.costs(values | {"conduct": 0.0}) < 0).double().mean())
        reason = f"give a slope of {values['slope']:.3g} that makes {negative:.0%} of the marginal costs negative"
        declared = any(name.startswith(INSTRUMENT) for name in self.equations.rows.instruments)
        return f"{reason}, as if they moved with demand" if negative > (MOSTLY if declared else OFTEN) else ""

    def _by_pricing(self, known_cost: Tensor | None) -> None:
        """The covariance is quadratic in the slope, and the larger root is the one. Newton finds it from above."""
        self.plan.start["slope"] = float(self.response.norm() / self.columns["slope"].norm())
        self.plan.moments["slope"] = torch.mul if known_cost is None else _on_costs(known_cost)
        self.plan.rests_on.append(UNCORRELATED if known_cost is None else BY_COST)

    def _nesting_alone(self, instruments: Instruments) -> None:
        plan, column = self.plan, self.columns["nesting"]
        (plan.strength["nesting"],) = instruments.strength(column[:, None])
        if plan.strength["nesting"] >= STRONG:
            instrument = instruments.basis @ (instruments.basis.T @ column)
            plan.rests_on.append(f"The nesting rests on the instruments {listed(instruments.names)}.")
        else:
            instrument = column
            plan.doubts |= dict.fromkeys(self.columns, NESTING_OPEN)
            plan.warnings.append(NESTING_OPEN)
        plan.moments["nesting"] = _on_demand(instrument)
        plan.start["nesting"] = (
            0.0 if "slope" in self.columns else float(instrument @ self.response / (instrument @ column))
        )

    def _use(self, instruments: Tensor) -> None:
        values = solve(instruments, self.response, self.regressors).tolist()
        self.plan.start |= dict(zip(self.columns, values, strict=True))
        self.plan.moments |= dict(zip(self.columns, map(_on_demand, instruments.T), strict=True))


def _identify_conduct(equations: Equations, plan: Plan) -> None:
    """What collusion would add to markups varies with rivals' shifters, entry and ownership, and own costs do not
    (Bresnahan, 1982; Berry and Haile, 2014). The instrument is that gain where no hidden shock has moved the market."""
    rows, values = equations.rows, plan.start
    quality = rows.log_odds + values["slope"] * rows.price - values["nesting"] * rows.log_within
    quality = quality - equations.demand.residual(quality - equations.demand.offset)
    price = rows.price - equations.supply.residual(rows.price)
    expected = rows.collusive_gain(quality - values["slope"] * price, values["nesting"])
    instruments = Instruments({"expected gain": expected}, equations.supply.residual, equations.clusters)
    gain = equations.supply.residual(rows.markup(values["nesting"], 1.0) - rows.markup(values["nesting"], 0.0))
    (plan.strength["conduct"],) = instruments.strength(gain[:, None])
    if plan.strength["conduct"] < STRONG:
        plan.leave_conduct_open()
        return
    plan.moments["conduct"] = _on_costs(instruments.basis[:, 0])
    plan.rests_on.append(
        "The conduct rests on the assumption that rivals' shifters, entry and ownership "
        f"(F = {plan.strength['conduct']:,.0f}) are unrelated to hidden cost shocks."
    )


def _on_demand(instrument: Tensor) -> Moment:
    return lambda demand_shock, cost_shock: instrument * demand_shock


def _on_costs(instrument: Tensor) -> Moment:
    return lambda demand_shock, cost_shock: instrument * cost_shock
