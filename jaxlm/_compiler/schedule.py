"""The order in which to compute nodes, such that loops which can run as one do."""

import collections
import heapq
from collections.abc import Container, Hashable, Iterator, Sequence
from typing import Any

from .graph import BINDING, BLOCKS, Node

_ONE_BY_ONE, _SHORT_BRANCH, _LOOP, _BRANCH = range(4)


def in_order(
    roots: Sequence[Node], known: Container[Any], interleaves: bool = False
) -> Iterator[list[Node]]:
    """All that the roots need and that is not known, each after what it needs.

    A list has one node, or those of one loop or one branch. What a loop needs from outside comes
    before it, and what only a branch needs is left for inside that. One chain of operations ends
    before the next begins, which spares registers, unless they are to be interleaved.
    """
    needs = _needs(roots, known)
    waiting = {node: len(needed) for node, needed in needs.items()}
    users: dict[Node, list[Node]] = collections.defaultdict(list)
    for node, needed in needs.items():
        for other in needed:
            users[other].append(node)
    depths = dict.fromkeys(needs, 0)
    ready = [(_urgency(node, 0), node) for node, count in waiting.items() if not count]
    heapq.heapify(ready)
    while ready:
        nodes = [heapq.heappop(ready)[1]]
        while (
            ready and (key := _shared_by(nodes[0])) is not None and _shared_by(ready[0][1]) == key
        ):
            nodes.append(heapq.heappop(ready)[1])
        yield nodes
        for node in nodes:
            for user in users[node]:
                waiting[user] -= 1
                depths[user] = max(depths[user], depths[node] + interleaves)
                if not waiting[user]:
                    heapq.heappush(ready, (_urgency(user, depths[user]), user))


def _shared_by(node: Node) -> Hashable:
    if node.op in ("fold", "repeat"):
        return node.args[0]
    return node.detail[0] if node.op == "merge" else None


def _urgency(node: Node, depth: int) -> tuple[int, ...]:
    """Loops wait as long as they can, the longest most of all, so that others may join them."""
    if node.op in ("fold", "repeat"):
        counter = node.args[0]
        return _LOOP, _iterations(counter), counter.number, node.number
    if node.op == "merge":
        return _SHORT_BRANCH if node.detail[0] < 0 else _BRANCH, node.detail[0], node.number
    return _ONE_BY_ONE, depth, node.number


def _iterations(counter: Node) -> int:
    iterations = int(counter.args[0].value or 0)
    return iterations << 16 if counter.detail[0] == BLOCKS else iterations


def _needs(roots: Sequence[Node], known: Container[Node]) -> dict[Node, set[Node]]:
    needs: dict[Node, set[Node]] = {}
    outside: dict[tuple[Node, frozenset[Node]], frozenset[Node]] = {}
    branches: dict[Hashable, list[Node]] = collections.defaultdict(list)
    stack = [root for root in roots if root not in known]
    while stack:
        if (node := stack.pop()) in needs:
            continue
        args: Sequence[Node] | frozenset[Node] = node.args
        if node.op in BINDING:
            args = _outside(node.args, node.counters, outside)
        elif node.op == "merge":
            args = node.args[::2]
            branches[_shared_by(node)].append(node)
        needs[node] = {arg for arg in args if arg not in known}
        stack += needs[node]
    for merges in branches.values():
        # A branch waits for whatever it uses that is computed anyway.
        shared = _first_among([merge.args[1] for merge in merges], needs, known)
        shared.update(*(needs[merge] for merge in merges))
        needs.update(dict.fromkeys(merges, shared))
    return needs


def _outside(
    nodes: Sequence[Node],
    counters: frozenset[Node],
    memo: dict[tuple[Node, frozenset[Node]], frozenset[Node]],
) -> frozenset[Node]:
    """The nearest nodes under these that change in no loops but those of `counters`."""
    found: set[Node] = set()
    for node in nodes:
        if node.counters <= counters:
            found.add(node)
            continue
        if (node, counters) not in memo:
            memo[node, counters] = _outside(node.args, counters, memo)
        found |= memo[node, counters]
    return frozenset(found)


def _first_among(
    roots: Sequence[Node], wanted: Container[Node], known: Container[Node]
) -> set[Node]:
    found, seen, stack = set(), set(), list(roots)
    while stack:
        if (node := stack.pop()) in seen or node in known:
            continue
        seen.add(node)
        if node in wanted:
            found.add(node)
        else:
            stack += node.args
    return found
