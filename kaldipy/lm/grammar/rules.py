"""Expand rewrite rules into an acceptor.

That is possible when each group of rules that call one another does so only as their last
symbol, or only as their first (Nederhof's strongly regular grammars).
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from kaldipy.lm.grammar.acceptor import MAX_ARCS, NO_LABEL, Acceptor, AcceptorArc, GrammarError


class Tag(NamedTuple):
    """A note for the application, which stands for no speech."""

    text: str


Symbol = int | str | Tag
"""A label, the name of a rule, or a tag."""


class Production(NamedTuple):
    """One way to rewrite a rule; ``place`` is where it was written, for messages."""

    symbols: tuple[Symbol, ...]
    place: str
    cost: float = 0.0


Rules = Mapping[str, Sequence[Production]]


def expand(rules: Rules, starts: Sequence[str]) -> Acceptor:
    """Return the acceptor of what any of ``starts`` derives. Every rule named must be defined."""
    return _Expansion(rules).run(starts)


def _callees(productions: Sequence[Production]) -> Iterator[str]:
    return (symbol for one in productions for symbol in one.symbols if isinstance(symbol, str))


def _finishing_order(edges: Mapping[str, Sequence[str]], root: str, seen: set[str]) -> list[str]:
    """Walk depth first through the names not yet `seen`, and list each after those below it."""
    order, path = [], [("", iter([root]))]
    while path:
        name = next((name for name in path[-1][1] if name not in seen), None)
        if name is None:
            order.append(path.pop()[0])
        else:
            seen.add(name)
            path.append((name, iter(edges[name])))
    return order[:-1]


def _recursive_groups(rules: Rules) -> dict[str, dict[str, None]]:
    """Return, for each rule that can reach itself, the ordered set of rules on the way.

    This is Kosaraju's algorithm. Importing scipy's takes longer than compiling a large grammar.
    """
    callees = {name: list(_callees(productions)) for name, productions in rules.items()}
    callers = defaultdict(list)
    for name in rules:
        for callee in callees[name]:
            callers[callee].append(name)
    seen: set[str] = set()
    order = [name for root in rules for name in _finishing_order(callees, root, seen)]
    seen.clear()
    groups: dict[str, dict[str, None]] = {}
    for root in reversed(order):
        group = dict.fromkeys(_finishing_order(callers, root, seen))
        if len(group) > 1 or (group and root in callees[root]):
            groups |= dict.fromkeys(group, group)
    return groups


def _split_call(
    production: Production, group: Mapping[str, object], *, at_end: bool
) -> tuple[str | None, list[Symbol]] | None:
    """Take the call into ``group`` off one end. None if there is such a call anywhere else."""
    symbols = list(production.symbols)
    spoken = [index for index, symbol in enumerate(symbols) if not isinstance(symbol, Tag)]
    calls = [index for index in spoken if symbols[index] in group]
    if not calls:
        return None, symbols
    if calls != [spoken[-1 if at_end else 0]]:
        return None
    return str(symbols.pop(calls[0])), symbols


class _Expansion:
    """Replaces calls by their productions, from a list of those still open."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._groups = _recursive_groups(rules)
        self._network = Acceptor([[], []], {1: 0.0})
        self._open: list[tuple[int, str, int]] = []
        self._size = 0

    def run(self, starts: Sequence[str]) -> Acceptor:
        self._open = [(0, name, 1) for name in reversed(starts)]
        while self._open:
            source, name, target = self._open.pop()
            if name in self._groups:
                self._add_loop(source, name, target)
            else:
                for production in self._rules[name]:
                    self._add_path(source, production, target)
        return self._network

    def _add_path(self, source: int, production: Production, target: int) -> None:
        symbols, cost = list(production.symbols), production.cost
        if not symbols or (cost and isinstance(symbols[0], str)):
            symbols.insert(0, NO_LABEL)
        self._size += len(symbols)
        if self._size > MAX_ARCS:
            raise GrammarError(
                f"{production.place}: the rules expand to more than {MAX_ARCS:,} arcs; "
                "simplify the grammar"
            )
        for index, symbol in enumerate(symbols, 1):
            after = target if index == len(symbols) else self._network.add_state()
            if isinstance(symbol, str):
                self._open.append((source, symbol, after))
            elif isinstance(symbol, Tag):
                self._network.arcs[source].append(AcceptorArc(NO_LABEL, after, cost, symbol.text))
            else:
                self._network.arcs[source].append(AcceptorArc(symbol, after, cost))
            source, cost = after, 0.0

    def _add_loop(self, source: int, name: str, target: int) -> None:
        """Give each rule of a recursive group a state: where it starts, or else where it ends."""
        group = self._groups[name]
        productions = [(owner, one) for owner in group for one in self._rules[owner]]
        at_end = all(_split_call(one, group, at_end=True) for _, one in productions)
        states = {member: self._network.add_state() for member in group}
        entry = (source, states[name]) if at_end else (states[name], target)
        self._network.arcs[entry[0]].append(AcceptorArc(NO_LABEL, entry[1]))
        for owner, production in productions:
            split = _split_call(production, group, at_end=at_end)
            if split is None:
                raise GrammarError(
                    f"{production.place}: this recursion is not finite-state; a rule may come "
                    "back to itself only at its end, or only at its start"
                )
            callee, rest = split[0], production._replace(symbols=tuple(split[1]))
            if at_end:
                self._add_path(states[owner], rest, states[callee] if callee else target)
            else:
                self._add_path(states[callee] if callee else source, rest, states[owner])
