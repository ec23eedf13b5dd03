"""Which rules reach which arrays, in one input and across a batch."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from tsvdcli.core.errors import InputError, listing
from tsvdcli.core.options import Rule
from tsvdcli.core.selection import matches, matches_file
from tsvdcli.core.variable import Variable
from tsvdcli.formats.protocol import Source


def matches_any(rule: Rule, names: Iterable[str]) -> bool:
    return any(matches(rule.pattern, name) for name in names if name)


def _reaches(rule: Rule, array: Variable, source: Source) -> bool:
    return matches_any(rule, (array.name, *source.aliases.get(array.name, ()), *array.files))


def _matches_in(rule: Rule, source: Source) -> bool:
    return any(_reaches(rule, array, source) for array in source.arrays)


def _is_named(rule: Rule, variable: Variable, arrays_in: Counter[str]) -> bool:
    """A rule for a file of several arrays gives them its target, but singles none of them out."""
    return not matches_any(rule, (file for file in variable.files if arrays_in[file] > 1))


def _names_the_input(rule: Rule, source: Source) -> bool:
    """For a file of several arrays it must end like the file, lest a mistyped name match all."""
    path = Path(source.name)
    is_meant = source.array_count == 1 or rule.pattern.endswith(path.suffix or "/")
    is_meant |= Path(rule.pattern).name == path.name
    return is_meant and matches_file(rule.pattern, source.name)


def rules_of(source: Source, rules: Sequence[Rule]) -> list[tuple[Rule | None, bool]]:
    """The last rule that matches each array, and whether by a name inside the input."""
    found: list[tuple[Rule | None, bool]] = [(None, False)] * len(source.variables)
    arrays_in = Counter(file for v in source.variables if not v.exact for file in v.files)
    for rule in rules:
        is_for_another = rule.matches_an_input and not matches_file(rule.pattern, source.name)
        is_for_another |= rule.matches_in_batch
        if _matches_in(rule, source):
            found = [
                (rule, _is_named(rule, v, arrays_in)) if _reaches(rule, v, source) else old
                for old, v in zip(found, source.variables, strict=True)
            ]
        elif _names_the_input(rule, source):
            found = [(rule, False)] * len(found)
        elif not (is_for_another or (not rule.is_lossy and matches_any(rule, source.files))):
            names = [array.name for array in source.arrays]
            files = [next(filter(None, v.files)) for v in source.variables if any(v.files)]
            raise InputError(
                f"the rule for {rule.pattern!r} matches nothing; choose from: "
                + listing([*names, *files], 20)
            )
    return found


def rules_in_batch(rules: Sequence[Rule], sources: Iterable[Source]) -> tuple[Rule, ...]:
    """The rules, marked if they match an array of some source. It takes as few as it can."""
    idle, sources = [rule for rule in rules if not rule.matches_an_input], iter(sources)
    found = []
    while idle and (source := next(sources, None)):
        found += [rule for rule in idle if _matches_in(rule, source)]
        idle = [rule for rule in idle if rule not in found]
    return tuple(replace(rule, matches_in_batch=rule in found) for rule in rules)


def unruled_warnings(source: Source, rules: Sequence[Rule]) -> list[str]:
    """An input may spell its names otherwise, if no rule reaches it or one for exactness misses."""
    if not any(rule.matches_in_batch for rule in rules):
        return []
    idle = [r for r in rules if not (_matches_in(r, source) or _names_the_input(r, source))]
    missed = [
        repr(rule.pattern)
        for rule in idle
        if rule.matches_in_batch and (len(idle) == len(rules) or not rule.is_lossy)
    ]
    names = listing([array.name for array in source.arrays])
    text = f"nothing matches {listing(missed)} here, as it does in another input; this has {names}"
    return [text] if missed else []
