"""A road network with the journeys made on it, and their shortest routes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from torchgames.errors import InputError, SolverError
from torchgames.kernels.compiling import kernels_suit
from torchgames.kernels.shortest_paths import grow_trees, load_trees, trace_routes

MAX_LINKS = 200_000
MAX_TREE_CELLS = 100_000_000  # origins times nodes


class Trees(NamedTuple):
    """The shortest routes from every origin.

    Attributes:
        distance: for each pair, infinite if no route joins it, [pairs].
        via: the link by which each vertex is reached, or −1, [origins, vertices].
    """

    distance: np.ndarray
    via: np.ndarray


class Roads:
    """Links and origin-destination pairs as a graph.

    A zone, which is a node below `first_thru_node`, is split into a vertex that links only leave and one that they
    only enter, so no route passes through it.

    Args:
        ends: each link's from and to node, [links, 2].
        pairs: each pair's origin and destination, which differ, [pairs, 2].
    """

    def __init__(self, ends: np.ndarray, pairs: np.ndarray, first_thru_node: int) -> None:
        self.ends, self.pairs, self.first_thru_node = ends, pairs, first_thru_node
        nodes = np.union1d(ends, pairs)
        self.vertices = len(nodes) + int((nodes < first_thru_node).sum())

        def leaving(node: np.ndarray) -> np.ndarray:
            return nodes.searchsorted(node) + len(nodes) * (node < first_thru_node)

        self.tail, self.head = leaving(ends[:, 0]), nodes.searchsorted(ends[:, 1])
        self.source, self.sink = leaving(pairs[:, 0]), nodes.searchsorted(pairs[:, 1])
        self.origins, self.tree = np.unique(self.source, return_inverse=True)
        if len(ends) > MAX_LINKS or len(self.origins) * len(nodes) > MAX_TREE_CELLS:
            raise InputError(
                f"the network has {len(ends):,} links, {len(nodes):,} nodes and {len(self.origins):,} origins; the "
                f"limits are {MAX_LINKS:,} links, and {MAX_TREE_CELLS:,} for origins times nodes. Merge some zones."
            )
        self._leaving = self.tail.argsort(kind="stable")
        self._first = self.tail[self._leaving].searchsorted(np.arange(self.vertices + 1))

    def search(self, cost: np.ndarray) -> Trees:
        """Shortest routes under link costs [links]. An infinite cost closes a link."""
        if np.isnan(cost).any():
            raise SolverError("a link's travel time is not a number; check the coefficients and the flows")
        if kernels_suit() and cost.min() >= 0:
            distance = np.empty((len(self.origins), self.vertices))
            via = np.empty(distance.shape, np.int32)
            grow_trees(self._first, self._leaving, self.head, cost.astype(float), self.origins, distance, via)
        else:
            distance, via = self._search_with_scipy(cost)
        return Trees(distance[self.tree, self.sink], via)

    def routes(self, trees: Trees, pairs: np.ndarray) -> sparse.csr_array:
        """Which links the shortest routes of the pairs at these indices use, [len(pairs), links]."""
        self.require_reachable(trees, pairs)
        shape, ends = (len(pairs), len(self.ends)), (self.tree[pairs], self.sink[pairs])
        if not kernels_suit():
            row, link = self._trace(trees.via, *ends)
            return sparse.csr_array((np.ones(len(row)), (row, link)), shape)
        first = np.zeros(len(pairs) + 1, np.int64)
        trace_routes(trees.via, self.tail, *ends, first, np.empty(0, np.int32))
        trace_routes(trees.via, self.tail, *ends, first, links := np.empty(first[-1], np.int32))
        return sparse.csr_array(
            (np.ones(len(links)), links, first.astype(sparse.get_index_dtype(maxval=len(links)))), shape
        )

    def load(self, cost: np.ndarray, demand: np.ndarray) -> np.ndarray:
        """The flows [links] when all of `demand` [pairs] takes shortest routes."""
        trees, pairs = self.search(cost), demand.nonzero()[0]
        if not kernels_suit():
            return demand[pairs] @ self.routes(trees, pairs)
        self.require_reachable(trees, pairs)
        flow = np.zeros(len(self.ends))
        load_trees(trees.via, self.tail, self.tree[pairs], self.sink[pairs], demand[pairs].astype(float), flow)
        return flow

    def require_reachable(self, trees: Trees, pairs: np.ndarray) -> None:
        """Raise unless a route joins each of the pairs at these indices."""
        if len(stranded := pairs[np.isinf(trees.distance[pairs])]):
            origin, destination = self.pairs[stranded[0]]
            others = f" (nor for {len(stranded) - 1:,} other pairs)" if len(stranded) > 1 else ""
            zones = f", and no route may pass through a node below {self.first_thru_node}" * (self.first_thru_node > 1)
            raise InputError(
                f"there are trips from {origin} to {destination}, but no open route{others}. "
                f"Links are one-way{zones}. Add or reopen a link, or remove those trips."
            )

    def imbalance(self, flow: np.ndarray, demand: np.ndarray) -> np.ndarray:
        """How much more reaches each vertex than leaves it, [vertices]. Zero for flows that carry the demand."""
        places = np.concatenate([self.head, self.source, self.tail, self.sink])
        return np.bincount(places, np.concatenate([flow, demand, -flow, -demand]), self.vertices)

    def has_loop(self, links: np.ndarray) -> bool:
        """Whether the links under this mask, taken in either direction, join two places in more than one way."""
        tail, head = self.tail[links], self.head[links]
        counts = sparse.csr_array((np.ones(len(tail)), (tail, head)), (self.vertices, self.vertices))
        parts = csgraph.connected_components(counts, directed=False, return_labels=False)
        return bool(sparse.triu(counts.maximum(counts.T), 1).sum() > self.vertices - parts)

    def _search_with_scipy(self, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distances and `Trees.via`, both [origins, vertices]. Of parallel links, SciPy is given the cheapest."""
        arc = self.tail * self.vertices + self.head
        order = np.lexsort((cost, arc))
        arcs, first = np.unique(arc[order], return_index=True)
        links = order[first]
        graph = sparse.csr_array((cost[links], (self.tail[links], self.head[links])), (self.vertices, self.vertices))
        method = csgraph.dijkstra if cost.min() >= 0 else csgraph.johnson
        try:
            distance, previous = method(graph, indices=self.origins, return_predecessors=True)
        except csgraph.NegativeCycleError:
            raise SolverError("a round trip has a negative cost, so no route is the shortest") from None
        via = links[arcs.searchsorted(previous.astype(np.int64) * self.vertices + np.arange(self.vertices))]
        return distance, np.where(previous < 0, -1, via).astype(np.int32)

    def _trace(self, via: np.ndarray, tree: np.ndarray, sink: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Walk all routes back from their ends at once. Returns each step's route, and its link."""
        rows, links = [np.arange(len(sink))], [via[tree, sink]]
        while len(rows[-1]):
            link = via[tree[rows[-1]], self.tail[links[-1]]]
            rows.append(rows[-1][link >= 0])
            links.append(link[link >= 0])
        return np.concatenate(rows), np.concatenate(links)
