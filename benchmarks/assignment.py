"""The time to find a road network's equilibrium, beside AequilibraE's biconjugate Frank-Wolfe method.

    pip install "aequilibrae<2"
    python benchmarks/assignment.py DATA [--network ChicagoSketch] [--length-weight 0.04] [--gap 1e-6]

DATA holds tntp/ChicagoSketch_net.tntp and its like, from Transportation Networks for Research. Both solvers get one
core. AequilibraE stops at the given relative gap, and torchgames at its own tolerance, which is tighter.
"""

import argparse
import copy
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchgames as tg

LEAST_TIME = 1e-9  # AequilibraE refuses a free-flow time of zero


def by_torchgames(game: tg.Routing, curve: torch.Tensor) -> tuple[np.ndarray, float]:
    """The flows, and the CPU seconds from a cold start."""
    game.traffic, started = copy.copy(game.traffic), time.process_time()
    flow = game.equilibrium(curve, {"demand": torch.from_numpy(game.trips[""])}).action
    return flow.numpy(), time.process_time() - started


def by_aequilibrae(game: tg.Routing, gap: float) -> tuple[np.ndarray, float]:
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    links, zones = game.links, np.arange(1, game.pairs.max() + 1)
    graph, numbers = Graph(), np.arange(1, len(game.owner) + 1)
    graph.network = pd.DataFrame(game.roads.ends, columns=["a_node", "b_node"]).assign(
        link_id=numbers,
        direction=1,
        capacity=links["capacity"],
        time=links["free_flow_time"].clip(min=LEAST_TIME),
        fixed=game.length_weight * links["length"],
    )
    graph.prepare_graph(zones)
    graph.set_graph("time")
    graph.set_blocked_centroid_flows(game.roads.first_thru_node > 1)

    trips = AequilibraeMatrix()
    trips.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
    trips.index[:], trips.matrix["trips"][:] = zones, 0.0
    trips.matrix["trips"][*(game.pairs - 1).T] = game.trips[""]
    trips.computational_view(["trips"])
    cars = TrafficClass("cars", graph, trips)
    cars.set_fixed_cost("fixed")

    assignment = TrafficAssignment()
    assignment.set_classes([cars])
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": 0.15, "beta": 4.0})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("time")
    assignment.set_algorithm("bfw")
    assignment.set_cores(1)
    assignment.max_iter, assignment.rgap_target = 10_000, gap
    started = time.process_time()
    assignment.execute()
    seconds = time.process_time() - started
    return assignment.results()["PCE_tot"].reindex(numbers, fill_value=0.0).to_numpy(), seconds


def relative_gap(game: tg.Routing, curve: torch.Tensor, flow: np.ndarray) -> float:
    cost = game.costs(curve, torch.tensor(flow)).numpy()
    return 1 - game.trips[""] @ game.roads.search(cost).distance / (cost @ flow)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--network", default="ChicagoSketch")
    parser.add_argument("--length-weight", type=float, default=0.04)
    parser.add_argument("--gap", type=float, default=1e-6)
    options = parser.parse_args()
    folder = options.data / "tntp" if (options.data / "tntp").is_dir() else options.data
    files = (folder / f"{options.network}_{part}.tntp" for part in ("net", "trips"))
    game = tg.Routing.from_tntp(*files, degree=4, length_weight=options.length_weight, toll_weight=0.0)
    curve = torch.tensor([1, 0, 0, 0, 0.15], dtype=torch.float64)
    by_torchgames(game, curve)  # loads the compiled loops
    results = {"torchgames": by_torchgames(game, curve), "AequilibraE": by_aequilibrae(game, options.gap)}
    print("| solver | relative gap | CPU time |\n| --- | --- | --- |")
    for name, (flow, seconds) in results.items():
        print(f"| {name} | {relative_gap(game, curve, flow):.1e} | {seconds:.2f} s |")


if __name__ == "__main__":
    main()
