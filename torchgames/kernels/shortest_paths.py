"""Shortest routes from many origins. `Roads` holds the reference, which is SciPy's."""

from __future__ import annotations

import numpy as np

from torchgames.kernels.compiling import kernel

LANES = 32  # origins that are searched together, so that one vector instruction serves several


@kernel
def grow_trees(
    first: np.ndarray,
    leaving: np.ndarray,
    head: np.ndarray,
    cost: np.ndarray,
    origins: np.ndarray,
    distance: np.ndarray,
    via: np.ndarray,
) -> None:
    """Bellman, Ford and Moore's method, for several origins at once (Yanagisawa, 2010).

    Args:
        first, leaving: the links that leave vertex v are leaving[first[v] : first[v + 1]].
        head, cost: [links]. No cost is negative.
        distance, via: filled with each vertex's distance and the link that reaches it, or −1, [origins, vertices].
    """
    vertices = len(first) - 1
    label, last = np.empty((vertices, LANES)), np.empty((vertices, LANES), np.int64)
    stale, here = np.empty(vertices, np.bool_), np.empty(LANES)
    for start in range(0, len(origins), LANES):
        lanes = min(LANES, len(origins) - start)
        for vertex in range(vertices):
            stale[vertex] = False
            for lane in range(lanes):
                label[vertex, lane], last[vertex, lane] = np.inf, -1
        for lane in range(lanes):
            label[origins[start + lane], lane], stale[origins[start + lane]] = 0.0, True
        settled, backward = False, True
        while not settled:
            settled, backward = True, not backward  # routes run both ways through the numbering
            for turn in range(vertices):
                vertex = vertices - 1 - turn if backward else turn
                if not stale[vertex]:
                    continue
                stale[vertex] = settled = False
                for lane in range(lanes):
                    here[lane] = label[vertex, lane]
                for place in range(first[vertex], first[vertex + 1]):
                    link = leaving[place]
                    end, length, shortened = head[link], cost[link], 0
                    for lane in range(lanes):
                        offer, known, before = here[lane] + length, label[end, lane], last[end, lane]
                        label[end, lane] = offer if offer < known else known
                        last[end, lane] = link if offer < known else before
                        shortened += offer < known
                    stale[end] |= shortened > 0
        for lane in range(lanes):
            for vertex in range(vertices):
                distance[start + lane, vertex], via[start + lane, vertex] = label[vertex, lane], last[vertex, lane]


@kernel
def trace_routes(
    via: np.ndarray, tail: np.ndarray, tree: np.ndarray, sink: np.ndarray, first: np.ndarray, links: np.ndarray
) -> None:
    """Walk back from each `sink` along its `tree`. Route r is then links[first[r] : first[r + 1]].

    What does not fit in `links` is only counted, so a call with no room gives the size.
    """
    place = 0
    for route in range(len(sink)):
        link = via[tree[route], sink[route]]
        while link >= 0:
            if place < len(links):
                links[place] = link
            link, place = via[tree[route], tail[link]], place + 1
        first[route + 1] = place


@kernel
def load_trees(
    via: np.ndarray, tail: np.ndarray, tree: np.ndarray, sink: np.ndarray, demand: np.ndarray, flow: np.ndarray
) -> None:
    """Add each pair's `demand` to the `flow` [links] along its route."""
    for pair in range(len(sink)):
        link = via[tree[pair], sink[pair]]
        while link >= 0:
            flow[link] += demand[pair]
            link = via[tree[pair], tail[link]]
