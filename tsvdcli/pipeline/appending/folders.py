"""A folder's new files into its archive."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tsvdcli.archive.entry import ArrayEntry
from tsvdcli.archive.manifest import Manifest
from tsvdcli.archive.reader import ArchiveReader, FolderReader
from tsvdcli.core.errors import InputError, listing
from tsvdcli.core.options import Options, Rule
from tsvdcli.core.progress import announce
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.folder import growing, read_tree
from tsvdcli.formats.folder.files import chosen_tree
from tsvdcli.formats.folder.record import Record
from tsvdcli.formats.protocol import Source, reading_input
from tsvdcli.formats.storage.tree import Tree
from tsvdcli.pipeline.appending.known_files import check_files
from tsvdcli.pipeline.appending.parts import Appender


def _from_the_end(entry: ArrayEntry) -> int | None:
    """Its axis `per`, counted so that it is the same under another number of leading axes."""
    per = entry.bound.per
    return per and per - len(entry.shape)


def _recorded_rules(manifest: Manifest) -> Iterator[Rule]:
    """An archive has the pattern of each rule, and its settings in the arrays that it reached.

    What a rule that reached none would have asked is not known, so its files are kept exactly.
    """
    record, reached = Record(manifest.structure), {}
    for number, entry in enumerate(manifest.arrays):
        file, use = record.users[number][0]
        names = file.former_path, entry.name, use.name, f"{file.former_path}/{use.name}"
        if not entry.exact:
            reached[manifest.selection.rule_for(*names, record.alias(number))] = entry
    for number, (pattern, is_lossy) in enumerate(manifest.selection.rules):
        rule = Rule.exact(pattern)
        if is_lossy and (found := reached.get(number)):
            bound = found.bound
            per = _from_the_end(found) if bound.target.is_bound else None
            rule = Rule(pattern, bound.target, per, found.keep, of_range=bound.of_range)
        yield replace(rule, matches_an_input=True)


def _options(appender: Appender) -> Options:
    options = replace(appender.options, rules=tuple(_recorded_rules(appender.manifest)))
    with_axis = (e for e in appender.manifest.arrays if e.bound.per == options.per and not e.exact)
    entry = next(with_axis, None) if isinstance(options.per, int) else None
    return replace(options, per=_from_the_end(entry)) if entry else options


def _with_fitting_chunks(options: Options, source: Source) -> Options:
    """The tiles of a grid fit a flat stack by their last axes. Others are chosen anew."""
    counts = {len(array.shape) for array in source.variables if not array.exact}
    if not options.chunks or len(options.chunks) in counts:
        return options
    fitting = [count for count in counts if 0 < count < len(options.chunks)]
    return replace(options, chunks=options.chunks[-max(fitting) :] if fitting else None)


def _described(appender: Appender) -> Iterator[Variable]:
    """The archive's arrays. Only those that it had at the start can be read."""
    stored = appender.reader.stored
    for number, entry in enumerate(appender.manifest.arrays):
        array = Variable(
            entry.name, entry.shape, entry.dtype, fills=entry.fills, reason=entry.reason,
            scaling=entry.bound.scaling, exact=entry.exact and number < len(stored),
        )  # fmt: skip
        yield replace(array, reader=stored[number].reader) if number < len(stored) else array


def _check_free(added: Record, record: Record) -> None:
    """No new path may be one that is restored already, or a folder of one, or lie under a file."""
    paths, taken = ({*one.former_paths, *(f.path for f in one.inputs)} for one in (added, record))
    files, folders = taken - set(record.empty_folders), growing.folders_of(taken)
    if clashes := sorted(paths & (taken | folders) | growing.folders_of(paths) & files):
        raise InputError(f"the archive has another {clashes[0]} already; rename the new one")


def _pass_over_known(appender: Appender, tree: Tree) -> int:
    """Leaves in the tree what the archive lacks, and returns the count of the other files."""
    reader = appender.reader
    assert isinstance(reader, FolderReader)
    known = [
        name for name in tree.paths if name in reader.paths or name in reader.inventory.headers
    ]
    if known:
        announce("checking")
        with tempfile.TemporaryDirectory(dir=appender.scratch) as scratch:
            changed = check_files(reader, tree.root, known, Path(scratch, "restored")).changed
        if changed:
            raise InputError(
                f"the archive has {listing(changed)} already, with other contents; "
                "rename what is new, or leave it out with --exclude"
            )
    emptied = set(tree.empty_folders) & growing.folders_of(list(reader.paths))
    tree.narrow(set(tree.paths) - set(known) - emptied)
    tree.left_out = 0
    return len(known)


def _with_distinct_names(
    entries: Sequence[ArrayEntry], others: Iterable[str]
) -> Iterator[ArrayEntry]:
    taken = set(others) - {entry.name for entry in entries}
    for entry in entries:
        taken.add(name := growing.unused(entry.name, taken))
        yield entry if name == entry.name else replace(entry, name=name)


def _join(appender: Appender, source: Source, addition: ArchiveReader) -> None:
    old, record = appender.manifest, Record(appender.manifest.structure)
    _check_free(Record(source.structure), record)
    numbers = source.structure[growing.NUMBERS]
    # An array without leading axes is the same in all its files, and so is not stored again.
    repeated = {k for k, entry in enumerate(old.arrays) if not record.cells(k, entry.shape)[0]}
    appender.join(addition, [None if number in repeated else number for number in numbers])
    stacks, kept = growing.joined_kept(old.structure, source.structure, old.kept, source.kept)
    structure = growing.joined_structure(old.structure, source.structure)
    appender.manifest = replace(
        appender.manifest,
        arrays=list(_with_distinct_names(appender.manifest.arrays, stacks)),
        structure=structure | ({"kept": stacks} if stacks else {}),
        kept=kept,
    )


def add_files(appender: Appender, root: Path, chosen: Selection, only: Sequence[str]) -> int:
    """Add the `chosen` files under `root` that are new. Returns how many were passed over.

    With `only`, just those files and folders are looked at. The choices that the archive was
    made with hold too, unless the user gives others.
    """
    old, options = appender.manifest, _options(appender)
    given = {name: value for name, value in vars(chosen).items() if value}
    rules = [(rule.pattern, rule.is_lossy) for rule in options.rules]
    selection = replace(replace(old.selection, listed=(), rules=rules), **given)
    with reading_input():
        tree = chosen_tree(root.absolute(), selection, only)
    passed_over = _pass_over_known(appender, tree)
    if not tree.paths:
        return passed_over
    record = Record(old.structure)
    names = [record.alias(k) or entry.name for k, entry in enumerate(old.arrays)]
    kinds = set(map(growing.kind_of, [*names, *old.structure.get("kept", ())])) - {""}

    def read(**reading: Any) -> Source:
        with reading_input():
            source = read_tree(tree, replace(selection, memory=options.memory, **reading), kinds)
        source.path = tree.root
        return growing.fitted(source, old.structure, list(_described(appender)), selection.each)

    first = read()
    options = _with_fitting_chunks(options, first)
    with appender.compressed(first, selection, options, read) as (source, addition):
        _join(appender, source, addition)
    counts = Record(source.structure).counts
    appender.added += counts["images"] + counts["other_files"]
    return passed_over
