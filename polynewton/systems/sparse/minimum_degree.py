"""The ordering of Amestoy, Davis and Duff, "An approximate minimum degree ordering algorithm".

A node starts as a *variable*. Once eliminated it is an *element*, which lists the variables that its elimination joined
in a clique. A variable lists its elements, then the variables that it is adjacent to outside them. Variables with equal
lists are merged into a *supervariable*.
"""

from __future__ import annotations

import numpy as np

from polynewton.compiling import compiled
from polynewton.runtime import checkpoint
from polynewton.systems.sparse.graph import Graph

# List entries read between two looks at the clock: some tens of milliseconds.
READS_PER_CHECKPOINT = 5_000_000

_NODE = np.dtype(
    [
        ("start", np.int64),  # Where its list begins.
        ("seen", np.int64),  # The last comparison of lists that met it.
        ("length", np.int32),  # Of its list.
        ("elements", np.int32),  # How many of the list are elements.
        ("weight", np.int32),  # The nodes in a supervariable; zero once merged or eliminated.
        ("degree", np.int32),  # A variable's approximate degree, or an element's weight (zero once absorbed).
        ("hidden", np.int32),  # A lower bound on its hidden neighbours, which its bucket adds to its degree.
        ("pivot", np.int32),  # The last pivot that reached it.
        ("outside", np.int32),  # An element's weight outside that pivot's clique.
        ("next", np.int32),  # In the bucket of its degree; while in the pivot's clique, of its hash.
        ("previous", np.int32),
        ("hash", np.int32),
        ("member", np.int32),  # The next in the ring of a supervariable's nodes.
    ],
    align=True,
)


def minimum_degree(graph: Graph, hidden: np.ndarray) -> np.ndarray:
    """The nodes in an order of elimination that makes little fill.

    ``hidden`` counts each node's neighbours that were left out of the graph, to be eliminated last.
    """
    size, edges = len(graph.starts) - 1, len(graph.neighbours)
    nodes = np.zeros(size, _NODE)
    nodes["hidden"] = hidden
    # Elements are stored after the variables. Those not absorbed never hold more than the graph did.
    lists = np.empty(3 * edges + 2 * size, np.int64)
    lists[:edges] = graph.neighbours
    by_degree, by_hash = np.full(size + hidden.max(initial=0), -1), np.full(1 << size.bit_length(), -1)
    order = np.empty(size, np.int64)
    done, free = 0, edges
    while done < size:
        checkpoint()
        done, free = _eliminate(graph.starts, nodes, lists, by_degree, by_hash, order, done, free)
    return order


@compiled
def _eliminate(
    starts: np.ndarray,
    nodes: np.ndarray,
    lists: np.ndarray,
    by_degree: np.ndarray,
    by_hash: np.ndarray,
    order: np.ndarray,
    done: int,
    free: int,
) -> tuple[int, int]:
    """Extend ``order[:done]`` until a checkpoint is due. Return ``done``, and where the free part of `lists` begins."""
    size, least, reads = len(nodes), 0, 0
    if done == 0:
        for v in range(size):
            node = nodes[v]
            node.start, node.weight, node.pivot, node.member = starts[v], 1, -1, v
            node.length = node.degree = starts[v + 1] - starts[v]
            _enter_bucket(nodes, by_degree, v)
    while done < size and reads < READS_PER_CHECKPOINT:
        while by_degree[least] < 0:
            least += 1
        pivot = by_degree[least]
        if free + size > len(lists):
            free = _compact(nodes, lists, order, done, starts[size])
        end = _form_element(nodes, lists, by_degree, pivot, free)
        reads += _update_variables(nodes, lists, by_hash, pivot, free, end)
        _merge_equal_variables(nodes, lists, by_hash, free, end)

        member = pivot
        while True:
            order[done] = member
            done += 1
            member = nodes[member].member
            if member == pivot:
                break

        element = nodes[pivot]
        element.start = free
        for at in range(free, end):
            v = lists[at]
            node = nodes[v]
            if node.weight > 0:
                degree = node.degree + element.degree
                node.degree = (degree if degree < size - done else size - done) - node.weight
                node.hidden = element.hidden if element.hidden > node.hidden else node.hidden
                least = node.degree + node.hidden if node.degree + node.hidden < least else least
                _enter_bucket(nodes, by_degree, v)
                lists[free] = v
                free += 1
        element.length = free - element.start
    return done, free


@compiled
def _enter_bucket(nodes: np.ndarray, by_degree: np.ndarray, v: int) -> None:
    node = nodes[v]
    node.previous, node.next = -1, by_degree[node.degree + node.hidden]
    if node.next >= 0:
        nodes[node.next].previous = v
    by_degree[node.degree + node.hidden] = v


@compiled
def _compact(nodes: np.ndarray, lists: np.ndarray, order: np.ndarray, done: int, free: int) -> int:
    """Close the gaps that absorbed elements left. Elements are stored in their order of elimination."""
    for k in range(done):
        element = nodes[order[k]]
        for at in range(element.length):
            lists[free + at] = lists[element.start + at]
        element.start = free
        free += element.length
    return free


@compiled
def _form_element(nodes: np.ndarray, lists: np.ndarray, by_degree: np.ndarray, pivot: int, end: int) -> int:
    """Write the pivot's clique from ``lists[end]``, take it out of the buckets, and absorb the pivot's elements."""
    new = nodes[pivot]
    by_degree[new.degree + new.hidden] = new.next
    if new.next >= 0:
        nodes[new.next].previous = -1
    new.weight = new.degree = 0
    for k in range(new.elements + 1):
        if k < new.elements:
            old = nodes[lists[new.start + k]]
            first, last = old.start, old.start + old.length
            old.length = old.degree = 0
        else:
            first, last = new.start + k, new.start + new.length
        for at in range(first, last):
            node = nodes[lists[at]]
            if node.weight > 0 and node.pivot != pivot:
                node.pivot = pivot
                new.degree += node.weight
                lists[end] = lists[at]
                end += 1
                if node.next >= 0:
                    nodes[node.next].previous = node.previous
                if node.previous >= 0:
                    nodes[node.previous].next = node.next
                else:
                    by_degree[node.degree + node.hidden] = node.next
    return end


@compiled
def _update_variables(
    nodes: np.ndarray, lists: np.ndarray, by_hash: np.ndarray, pivot: int, begin: int, end: int
) -> int:
    """Prune and hash the lists of the clique's variables, and bound their degrees outside it. Return entries read."""
    for k in range(begin, end):
        node = nodes[lists[k]]
        for at in range(node.start, node.start + node.elements):
            element = nodes[lists[at]]
            if element.pivot != pivot:
                element.pivot, element.outside = pivot, element.degree
            element.outside -= node.weight

    new, reads = nodes[pivot], 1
    for k in range(begin, end):
        node = nodes[lists[k]]
        reads += node.length
        kept, degree, total = node.start, 0, 0
        for at in range(node.start, node.start + node.elements):
            element = nodes[lists[at]]
            if element.outside > 0:
                degree += element.outside
                total += lists[at]
                lists[kept] = lists[at]
                kept += 1
            else:  # The new element covers it.
                element.length = element.degree = 0
        first_variable = kept
        for at in range(node.start + node.elements, node.start + node.length):
            other = nodes[lists[at]]
            if other.weight > 0 and other.pivot != pivot:
                degree += other.weight
                total += lists[at]
                lists[kept] = lists[at]
                kept += 1
        if degree == 0:  # It has no neighbour outside the clique, so it follows the pivot without fill.
            new.degree -= node.weight
            new.member, node.member = node.member, new.member
            node.weight = node.length = 0
            continue
        # The pivot goes first. There is room, for the list lost the pivot or one of its elements.
        lists[kept] = lists[first_variable]
        lists[first_variable] = lists[node.start]
        lists[node.start] = pivot
        node.elements, node.length = first_variable - node.start + 1, kept - node.start + 1
        node.degree = degree if degree < node.degree else node.degree
        node.hash = total & (len(by_hash) - 1)
        node.next = by_hash[node.hash]
        by_hash[node.hash] = lists[k]
    return reads


@compiled
def _merge_equal_variables(nodes: np.ndarray, lists: np.ndarray, by_hash: np.ndarray, begin: int, end: int) -> None:
    """Merge the clique's variables that have equal lists, and empty the hash buckets."""
    for k in range(begin, end):
        if nodes[lists[k]].weight == 0:
            continue
        v = by_hash[nodes[lists[k]].hash]
        by_hash[nodes[lists[k]].hash] = -1
        while v >= 0 and nodes[v].next >= 0:
            node = nodes[v]
            comparison = (node.pivot + 1) * len(nodes) + v
            for at in range(node.start, node.start + node.length):
                nodes[lists[at]].seen = comparison
            before = node
            while before.next >= 0:
                other = nodes[before.next]
                matched = 0
                if other.length == node.length:
                    while matched < node.length and nodes[lists[other.start + matched]].seen == comparison:
                        matched += 1
                if matched == node.length:
                    node.weight += other.weight
                    node.member, other.member = other.member, node.member
                    other.weight = other.length = 0
                    before.next = other.next
                else:
                    before = other
            v = node.next
