"""Traffic routing: drivers take the quickest routes through a network that congests."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from os import PathLike
from typing import Any, NoReturn, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import pad

from torchgames.data.batch import Batch, Context, Observations
from torchgames.data.table import Source, Table, TableFormat, read_table
from torchgames.errors import FitWarning, InputError, SolverError
from torchgames.games.arguments import entry
from torchgames.games.base import Block, Game
from torchgames.games.routing import network, reading, tntp
from torchgames.games.routing.flows import Flows, per_period
from torchgames.games.routing.roads import Roads
from torchgames.games.routing.tntp import File
from torchgames.games.routing.traffic import Traffic
from torchgames.solvers.implicit import implicit, self_adjoint
from torchgames.solvers.jacobian import DenseJacobian, Jacobian
from torchgames.solvers.result import Equilibrium, require_converged
from torchgames.solvers.standard import times

DEGREE, MAX_DEGREE = 6, 20
LARGEST_GAP = 1e-8
FLOOR = 1e-7  # of power_0, in whose unit the curve is reported
SPREAD = 5.0  # in logarithms: a term may well be absent
POOR_FIT, CHECKED_PERIODS = 0.1, 8
OVERLOADED = 200  # times the median link's load


class Routing(Game):
    """Many small drivers, taken as one player whose action is the flow on every link. At u = flow / capacity it costs

        free_flow_time · (power_0 + power_1 u + power_2 u² + ...) + length_weight · length + toll_weight · toll.

    No driver can move the costs, so utility is linear in the player's own flow: both losses are Wardrop's gap, and
    the best response puts everyone on a shortest route.

    The context holds:
        demand: the trips of each of `pairs`, [..., pairs].
        closed: optional, True for a link that is closed, [..., links].
        toll: optional, a charge on top of the network's own tolls, in the unit of the free-flow times, [..., links].
            The equilibrium is differentiable in it.

    Args:
        links: the columns `from`, `to`, `capacity`, `free_flow_time`, and any of `length`, `toll` and `closed`, as
            a DataFrame or a mapping. Nodes are whole numbers. A capacity of zero or infinity means a constant cost,
            and an infinite free-flow time a closed link.
        trips: rows of (origin, destination, trips), or a mapping from each period's label to its own rows.
        first_thru_node: nodes below it are zones, which no route passes through.
        degree: the highest power of u.
        length_weight, toll_weight: time per unit of each. One that is None is learned, unless its column is so
            nearly proportional to the free-flow time that the two cannot be told apart; then it is zero.
    """

    action_name = "flow"
    methods: tuple[str, ...] = ("likelihood", "vi", "sub")
    sparse = True
    linear_in_coefficients: bool | None = True
    closed_forms = ("features", "pseudo_gradient")
    fixed: Tensor
    time: Tensor
    per_capacity: Tensor

    def __init_subclass__(cls, **options: object) -> None:
        """No general solver works on flows, so with other utilities, whatever searches for routes is refused."""
        super().__init_subclass__(**options)
        for name in ("best_response", "equilibrium", "jacobian") if cls.utilities_replaced else ():
            if getattr(cls, name) is getattr(Routing, name):
                setattr(cls, name, _refuse)

    def __init__(
        self,
        links: network.Links,
        trips: ArrayLike | Mapping[str, ArrayLike],
        first_thru_node: int = 0,
        degree: int = DEGREE,
        length_weight: float | None = None,
        toll_weight: float | None = None,
    ) -> None:
        if degree not in range(1, MAX_DEGREE + 1):
            raise InputError(f"degree must be a whole number from 1 to {MAX_DEGREE}, not {degree}")
        columns, degree = network.checked_links(links), int(degree)
        ends = np.stack([columns["from"], columns["to"]], 1).astype(np.int64)
        time, capacity = columns["free_flow_time"], columns["capacity"]
        free_flow, learned = network.weighed(columns, {"length": length_weight, "toll": toll_weight})
        blocks = [Block(f"power_{power}", positive=True, floor=FLOOR * (power == 0)) for power in range(degree + 1)]
        blocks += [Block(f"{name}_weight", positive=True) for name in learned]
        labels = {"from": list(map(str, ends[:, 0])), "to": list(map(str, ends[:, 1]))}
        super().__init__(["drivers"], [0] * len(ends), blocks, labels)
        self.links, self.degree, self.length_weight, self.toll_weight = columns, degree, length_weight, toll_weight
        self.pairs, self.trips = network.tabulated(trips if isinstance(trips, Mapping) else {"": trips})
        self.roads = Roads(ends, self.pairs, int(first_thru_node))
        self.roads.require_reachable(
            self.roads.search(np.where(columns["closed"], np.inf, 1.0)), np.arange(len(self.pairs))
        )
        fixed = np.column_stack([free_flow, np.zeros((len(ends), degree)), *(columns[name] for name in learned)])
        per_capacity = 1 / np.where((capacity > 0) & (time > 0), capacity, np.inf)
        self.traffic = Traffic(self.roads, fixed, time, per_capacity, degree)
        for name, values in (("fixed", fixed), ("time", time), ("per_capacity", per_capacity)):
            self.register_buffer(name, torch.tensor(values), persistent=False)

    @classmethod
    def from_tntp(
        cls,
        network: File,
        trips: File | Mapping[str, File],
        *,
        degree: int = DEGREE,
        length_weight: float | None = None,
        toll_weight: float | None = None,
        encoding: str | None = None,
    ) -> Self:
        """The game of a network file, with one trips file or one for each period. Weights default to the file's."""
        file = tntp.read_network(network, encoding)
        links = file.links.columns
        nodes = {*links["from"], *links["to"]}
        paths = {"": trips} if isinstance(trips, str | PathLike) else trips
        return cls(
            links,
            {period: tntp.read_trips(path, encoding, nodes) for period, path in paths.items()},
            file.first_thru_node,
            degree,
            file.length_weight if length_weight is None else length_weight,
            file.toll_weight if toll_weight is None else toll_weight,
        )

    @staticmethod
    def read_flows(*files: File, format: TableFormat | None = None) -> Table:
        """TNTP flow files and ordinary tables as one table. A file without periods is one, named after the file."""
        return reading.read_flows(files, format or TableFormat())

    def changed(
        self, *, trips: File | ArrayLike | None = None, demand_scale: float = 1.0, close: Sequence[tuple[int, int]] = ()
    ) -> Self:
        """The game of the same coefficients with other trips, more or fewer of them, or links (from, to) closed."""
        if not 0 < demand_scale < np.inf:
            raise InputError(f"the demand scale must be a positive number, such as 1.1, not {demand_scale}")
        arguments, closed = self.arguments(), (self.links["closed"] > 0) | self.between(close, "to close")
        if isinstance(trips, str | PathLike):
            trips = tntp.read_trips(trips, nodes=set(self.roads.ends.flat))
        days = arguments["trips"] if trips is None else {"": trips}
        arguments["trips"] = {day: network.checked_trips(rows) * (1, 1, demand_scale) for day, rows in days.items()}
        arguments["links"]["closed"] = closed
        game = type(self)(**arguments).to(self.centre)
        game.load_state_dict(self.state_dict())
        return game

    def between(self, ends: Sequence[tuple[int, int]], purpose: str) -> np.ndarray:
        """A mask of the links (from, to), with any that are parallel to them, [links]."""
        found = np.zeros(len(self.owner), dtype=bool)
        for pair in ends:
            if np.shape(pair) != (2,):
                raise InputError(f"the links {purpose} are pairs of nodes, as in [(10, 15)], not {pair!r}")
            if not (matching := (self.roads.ends == pair).all(1)).any():
                raise InputError(f"the network has no link from {pair[0]} to {pair[1]} {purpose}. Links are one-way.")
            found |= matching
        return found

    def costs(self, coefficients: Tensor, flow: Tensor, context: Context | None = None) -> Tensor:
        """What each link costs a driver at these flows, [..., links]."""
        return times(self._terms(flow, context or {}), coefficients)

    def travel_times(self, coefficients: Tensor, flow: Tensor) -> Tensor:
        """The costs without length and tolls, in the unit of the free-flow times, [..., links]."""
        return self.time + times(self._delays(flow), self.reported(coefficients)[..., 1 : self.degree + 1])

    def marginal_times(self, coefficients: Tensor, flow: Tensor) -> Tensor:
        """t + flow · t′: what one more driver on each link adds to everyone's travel time, [..., links]."""
        return self.travel_times(self._marginal(coefficients), flow)

    def system_optimum(self, coefficients: Tensor, context: Context) -> Tensor:
        """The flows of the least total travel time: the equilibrium of drivers who pay `marginal_times` alone."""
        refund = self.time - self.fixed[:, 0]
        return self.equilibrium(self._marginal(coefficients), {**context, "toll": refund}).action

    def trip_costs(self, coefficients: Tensor, flow: Tensor, context: Context) -> Tensor:
        """What the cheapest route of each of `pairs` costs, in the unit of the free-flow times, [..., pairs]."""
        costs = self.costs(self.reported(coefficients), flow, context).clamp(min=0)
        costs = torch.where(self.feasible_set(context).closed, torch.inf, costs)
        return per_period(lambda cost: self.roads.search(cost).distance, (len(self.pairs),), costs)

    def utilities(self, coefficients: Tensor, own: Tensor, rivals: Tensor, context: Context) -> Tensor:
        return -(self.costs(coefficients, rivals, context) * own).sum(-1, keepdim=True)

    def features(self, own: Tensor, rivals: Tensor, context: Context) -> Tensor:
        return -(own.unsqueeze(-2) @ self._terms(rivals, context)).squeeze(-2)

    def pseudo_gradient(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        return self.costs(coefficients, action, context)

    def feasible_set(self, context: Context) -> Flows:
        demand = context.get("demand")
        if demand is None or demand.shape[-1] != len(self.pairs) or not ((demand >= 0) & demand.isfinite()).all():
            raise InputError(f"the context needs 'demand': the trips, at least 0, of each of {len(self.pairs)} pairs")
        closed = torch.from_numpy(self.links["closed"] > 0).to(demand.device).expand(*demand.shape[:-1], -1)
        return Flows(self.roads, demand, closed | context["closed"].bool() if "closed" in context else closed)

    def best_response(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        return self.linear_response(coefficients, action, context)

    def equilibrium(self, coefficients: Tensor, context: Context) -> Equilibrium:
        """The Wardrop equilibrium. Its residual is the relative gap: the share of costs that rerouting saves."""
        conditions, solve, links = self._conditions(context), self.traffic.equilibrium, len(self.owner)
        solved = per_period(lambda *period: np.append(*solve(*period)[:2]), (links + 1,), coefficients, *conditions)
        action, gap = solved[..., :-1], solved[..., -1]
        require_converged(
            gap, LARGEST_GAP, "Check that capacities and trips are in the same unit, or lower the degree."
        )
        if torch.is_grad_enabled() and coefficients.requires_grad:
            response = self.response(coefficients, context)
            action = implicit(action, coefficients, lambda change: -times(response, change))
        if torch.is_grad_enabled() and (toll := conditions[-1]).requires_grad:
            reroute = partial(per_period, self.traffic.response, (links,), coefficients, *conditions)
            charge = (toll * coefficients[..., :1].detach()).expand_as(action)
            action = implicit(action, charge, self_adjoint(lambda change: -reroute(change)))
        congests = bool(coefficients[..., 1 : self.degree + 1].any(-1).all())
        constant = (self.traffic.per_capacity * congests == 0) & (self.links["closed"] == 0)
        return Equilibrium(action, gap, not self.roads.has_loop(constant))

    def jacobian(self, coefficients: Tensor, action: Tensor, context: Context, outcomes: Sequence[str]) -> Jacobian:
        return DenseJacobian(self.response(coefficients, context))

    def response(self, coefficients: Tensor, context: Context) -> Tensor:
        """The equilibrium's derivative, [..., links, coefficients]."""
        return per_period(self.traffic.jacobian, self.fixed.shape, coefficients, *self._conditions(context))

    def complete(self, coefficients: Tensor, action: Tensor, context: Context) -> Tensor:
        """Flows close to the counts that carry the demand exactly. The gap of noisy counts could be negative."""
        periods = coefficients if action.isnan().any() else torch.zeros_like(self.centre), action
        return per_period(self.traffic.reconcile, action.shape[-1:], *periods, *self._conditions(context))

    def read(self, table: Source) -> Observations:
        return reading.read(read_table(table, action=self.action_name), self.roads.ends, self.trips)

    def calibrated(self, batch: Batch, keep: Collection[str] = ()) -> Self:
        """At the observed flows, free flow then makes half of all costs, and the other terms share the rest."""
        counts = batch.action.to(self.centre).reshape(-1, len(self.owner))
        flow, typical = counts.nan_to_num(), counts.nanmean().nan_to_num()
        self._warn_if_overloaded(flow.amax(0) * self.per_capacity)
        totals = -self.features(flow, flow, {}).sum(0)
        weight = torch.ones_like(totals)
        weight[0] = len(weight) - 1
        centre = weight * torch.where(totals > 0, totals.max().clamp(max=totals[0]) / totals, 1.0)
        size = counts.nanmean(0).nan_to_num(float(typical)).hypot(typical / 20) if typical else self.action_scale
        centre = torch.where(centre > 0, centre, 1.0)
        reference = {"centre": centre / centre[0], "spread": SPREAD + 0 * centre, "weight": weight}
        game = self._with_reference(batch, reference | {"action_scale": size})
        game.traffic = copy.copy(self.traffic)
        if game.linear_in_coefficients:  # flows that every node conserves were computed, and for them "vi" is exact
            flows = self.feasible_set(batch.context)
            exact = per_period(self.traffic.conserves, (), batch.action, flows.demand, flows.closed).all()
            game.methods = ("vi", "likelihood", "sub") if exact else Routing.methods
        return game

    def anchor(self, coefficients: Tensor, batch: Batch) -> Tensor:
        return self.reported(coefficients)

    def reported(self, coefficients: Tensor) -> Tensor:
        """In the unit of the free-flow times, which makes power_0 one."""
        return coefficients / coefficients[..., :1]

    def diagnosis(self, coefficients: Tensor, batch: Batch) -> tuple[dict[str, float], list[str]]:
        """The flows' `relative_error`: the L2 distance from the counts over their size, on a few periods."""
        context, counts, _ = batch.take(slice(None, None, math.ceil(len(batch.action) / CHECKED_PERIODS)))
        try:
            missed = self.equilibrium(coefficients, context).action - counts
        except SolverError as error:
            return {}, [f"The fitted flows could not be compared with the counts: {error}"]
        relative = float(missed.nan_to_num().norm() / counts.nan_to_num().norm())
        notice = (
            f"The fitted flows are a poor fit: their relative error is {relative:.0%}. Unless the counts are that "
            "noisy, check the capacities and the trips; one curve may not suit all links."
        )
        return {"relative_error": relative}, [notice] * (POOR_FIT < relative < math.inf)

    def unidentified_reasons(self, batch: Batch) -> list[str]:
        reason = "Other terms can stand in for it at these flows; days with more varied demand would pin it."
        return [reason] * len(self.centre)

    def arguments(self) -> dict[str, Any]:
        return {
            "links": {name: torch.tensor(values) for name, values in self.links.items()},
            "trips": {day: torch.tensor(np.column_stack([self.pairs, trips])) for day, trips in self.trips.items()},
            "first_thru_node": self.roads.first_thru_node,
            "degree": self.degree,
            "length_weight": None if self.length_weight is None else float(self.length_weight),
            "toll_weight": None if self.toll_weight is None else float(self.toll_weight),
        }

    def _terms(self, flow: Tensor, context: Context) -> Tensor:
        """The costs per unit of each coefficient, [..., links, coefficients]."""
        others = len(self.centre) - 1
        terms = self.fixed + pad(self._delays(flow), (1, others - self.degree))
        return terms + pad(self._toll(context).unsqueeze(-1), (0, others)) if "toll" in context else terms

    def _delays(self, flow: Tensor) -> Tensor:
        """free_flow_time · u^k for k from 1, [..., links, degree]."""
        powers = torch.arange(1, self.degree + 1, device=flow.device)
        return self.time[:, None] * (flow * self.per_capacity).unsqueeze(-1) ** powers

    def _marginal(self, coefficients: Tensor) -> Tensor:
        """The coefficients of d(flow · travel time) / d flow: (k + 1) power_k, and no weights."""
        factors = torch.arange(1, len(self.centre) + 1).to(coefficients)
        return coefficients * factors * (factors <= self.degree + 1)

    def _toll(self, context: Context) -> Tensor:
        if "toll" not in context:
            return torch.zeros_like(self.time)
        if not (toll := entry(context, "toll", self.centre, len(self.owner))).isfinite().all():
            raise InputError("the context's 'toll' must be finite; to keep drivers off a link, mark it as 'closed'")
        return toll

    def _conditions(self, context: Context) -> tuple[Tensor, Tensor, Tensor]:
        """What `Traffic` needs of each period: its demand, closed links and tolls."""
        flows = self.feasible_set(context)
        return flows.demand, flows.closed, self._toll(context)

    def _warn_if_overloaded(self, load: Tensor) -> None:
        if load.any() and load.max() > OVERLOADED * load[load > 0].median() and load.max() > 10:
            start, end = self.roads.ends[int(load.argmax())]
            warnings.warn(
                f"The link from {start} to {end} carries {load.max():,.0f} times its capacity, far more than most, "
                "and may distort the curve. If its cost is constant, give it a capacity of 0.",
                FitWarning,
                stacklevel=3,
            )


def _refuse(game: Routing, *arguments: object, **options: object) -> NoReturn:
    raise InputError(
        f"{type(game).__name__} overrides the utilities of Routing, whose solver knows only its own travel times; "
        "write its best_response, equilibrium and jacobian too, or express the change as a toll or a length"
    )
