"""A folder. Its files are inputs of their own, whose arrays are stacked where they are alike.

`files` opens them, `stacking` joins their arrays, and `read` here decides which files are taken
apart. `record` is what the archive says of them, and `writing` puts the folder together again.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

from tsvdcli.analysis.exactness import BESIDE_FRAMES, BESIDE_IMAGES, MASKS, RULED, reason_warnings
from tsvdcli.core.errors import InputError
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.folder.files import (
    DataFile,
    Misfit,
    Opening,
    chosen_tree,
    inspect,
    inspect_files,
    part_of_file,
)
from tsvdcli.formats.folder.record import Record, recorded_inputs
from tsvdcli.formats.folder.stacking import Group, group_frames, on_grids
from tsvdcli.formats.folder.writing import write
from tsvdcli.formats.image import CHANGES
from tsvdcli.formats.protocol import Contents, Source, Structure, all_exact_warnings
from tsvdcli.formats.registry import FORMATS, detect, scientific_kind
from tsvdcli.formats.storage.holding import Holder
from tsvdcli.formats.storage.tree import Tree, restore_files

__all__ = ["counts", "on_grids", "outline", "paths", "read", "write"]


def _restored_names(files: list[DataFile], tree: Tree) -> dict[str, str]:
    """Each file's path on the way out, where a JPEG becomes a PNG that collides with nothing."""
    taken = {str(p).casefold() for name in tree.paths for p in (name, *PurePosixPath(name).parents)}
    names = {}
    for file in files:
        name = file.path
        if file.was == "jpeg" and not name.lower().endswith(".png"):
            name = str(PurePosixPath(name).with_suffix(".png"))
            longer = file.path
            while name.casefold() in taken:
                name = longer = longer + ".png"
            taken.add(name.casefold())
        names[file.path] = name
    return names


def _record(source: Source, files: list[DataFile], groups: list[Group], tree: Tree) -> None:
    """Give the source all that it takes to write the folder again around these groups' arrays."""
    names = _restored_names(files, tree)
    taken_apart = {*names, *(file.header for file in files)}
    source.files = [name for name in tree.files if name not in taken_apart]
    source.structure, kept = tree.keep(source.files)
    arrays = {(f.path, f.name): number for number, g in enumerate(groups) for f in g.frames}
    styles = [
        file.style
        | {"arrays": [(arrays[f.path, f.name], f.name, f.byte_order) for f in file.frames]}
        for file in files
    ]
    source.structure |= recorded_inputs(list(names.values()), styles)
    source.structure["arrays"] = [
        {"frame_axes": group.frames[0].declared.frame_axes}
        | ({"alias": group.alias} if group.alias else {})
        for group in groups
    ]
    source.structure["renamed"] = {new: old for old, new in names.items() if new != old}

    def around_frames() -> Iterator[bytes]:
        for file in files:
            for attachment in file.attachments:
                yield from attachment()

    source.attachments = [kept] + [around_frames] * any(file.attachments for file in files)


def _some(paths: Sequence[str]) -> str:
    return paths[0] + (f" and {len(paths) - 1} more" if paths[1:] else "")


def _note_files(source: Source, files: list[DataFile]) -> None:
    """What the files that were taken apart would each have reported alone, said once."""
    changes = Counter(file.was for file in files)
    source.warnings += [f"{changes[k]} image(s) are {v}" for k, v in CHANGES.items() if changes[k]]
    warned: dict[str, list[str]] = {}
    holders: dict[Variable, list[str]] = {}
    for file in files:
        for warning in file.warnings:
            warned.setdefault(warning, []).append(file.path)
        for kept in file.kept:
            holders.setdefault(kept, []).append(file.path)
    source.warnings += [f"in {_some(paths)}, {warning}" for warning, paths in warned.items()]
    aliases = dict(source.aliases)
    for kept, paths in holders.items():
        source.kept.append(replace(kept, files=tuple(paths)))
        inside = (f"{path}/{kept.name}" for path in paths)
        aliases[kept.name] = (*aliases.get(kept.name, ()), *inside)
    source.aliases = aliases


def _note_misfits(source: Source, misfits: list[Misfit], root: Path) -> None:
    by_reason: dict[str, list[Misfit]] = {}
    for misfit in misfits:
        by_reason.setdefault(misfit.reason, []).append(misfit)
    for reason, alike in by_reason.items():
        paths = tuple(misfit.path for misfit in alike)
        name, size = _some(paths), sum((root / path).stat().st_size for path in paths)
        source.kept.append(Variable.in_side_data(name, (size,), "uint8", reason, paths))
        inside = dict.fromkeys(inner for misfit in alike for inner in misfit.names)
        source.aliases = {**source.aliases, name: tuple(inside)}
        if reason not in (BESIDE_IMAGES, RULED):
            pattern = "*" + PurePosixPath(paths[0]).suffix
            advice = f"a rule such as --rule '{pattern}:tol=0.01' compresses such files"
            source.warnings += reason_warnings(
                dict.fromkeys(paths, reason), advice * (reason == BESIDE_FRAMES)
            )


def _nothing_to_compress(tree: Tree, misfits: list[Misfit]) -> InputError:
    if misfits:
        return InputError(
            f"none of its files has an array to compress ({misfits[0].path}: {misfits[0].reason}); "
            "to learn more of a file, compress it by itself"
        )
    if len(tree.links) > len(tree.files):
        return InputError(
            "it holds links, which are not followed in a folder; "
            "to take the files that they lead to, give --stack FOLDER/*"
        )
    if tree.files:
        name = tree.files[len(tree.files) // 2]
        with (tree.root / name).open("rb") as file:
            kind = scientific_kind(Path(name), file.read(512))
        if kind:
            return InputError(f"its files, such as {name}, are {kind}")
    if tree.left_out:
        return InputError("the chosen files hold no image; check the patterns, and quote them")
    return InputError(
        "it holds no image, and no file with the suffix of a format of arrays; to have its files "
        "looked at whatever their names, give --rule '*:tol=0.01'"
    )


def _surprises(source: Source, groups: list[Group], selection: Selection) -> list[str]:
    stacks = [group for group in groups if group.frames[0].is_main]
    if all(variable.exact for variable in source.variables):
        if masks := [group.name for group in stacks if group.is_masks]:
            advice = f"--dataset {masks[0]} or a --rule compresses them"
            return [f"its frames look like masks, so they are kept exactly; {advice}"]
        firsts = [replace(group.frames[0].declared, name=group.name) for group in groups]
        frames = replace(source, variables=firsts)
        return all_exact_warnings(frames) if source.structure["inputs"]["paths"] else []
    if selection.stack and len(stacks) > 1:
        examples = " and ".join(group.paths[0] for group in stacks[:2])
        return [f"files such as {examples} differ in kind, so they make {len(stacks)} arrays"]
    return []


def _within(groups: list[Group], files: list[DataFile]) -> list[Group]:
    """The groups with only the frames of these files."""
    paths = {file.path for file in files}
    narrowed = (replace(g, frames=[f for f in g.frames if f.path in paths]) for g in groups)
    return [group for group in narrowed if group.frames]


def _chosen(
    root: Path, files: list[DataFile], groups: list[Group], selection: Selection
) -> tuple[list[DataFile], list[Group]]:
    """What --dataset leaves: the files that hold those arrays, each without its other arrays."""
    wanted = set(selection.named)
    unknown = wanted - {name for group in groups for name in group.aliases}
    if unknown:
        Selection(dataset=sorted(unknown)).pick([group.name for group in groups])
    names: dict[str, list[str]] = {}
    for group in groups:
        for frame in group.frames:
            if wanted & {group.name, group.alias, *frame.names}:
                names.setdefault(frame.path, []).append(frame.name)
    files = [
        part_of_file(root, file, names[file.path])
        if file.path in names and not file.has_one_array and FORMATS[file.opening.format].has_names
        else file
        for file in files
    ]
    chosen = [file for file in files if file.path in names]
    return chosen, _within(group_frames(root, files, selection), chosen)


class _Policy:
    """Which files of a folder are taken apart, and which of their arrays stay exact."""

    def __init__(self, found: list[DataFile | Misfit], selection: Selection) -> None:
        self._selection = selection
        self._has_pictures = any(file.is_picture for file in found)
        self.has_frames = self._has_pictures or any(file.has_one_array for file in found)

    def why_unasked(self, file: DataFile) -> str:
        """Why the file stays exact unless the user asks for it, or ''."""
        if not file.has_one_array:
            return BESIDE_FRAMES * self.has_frames
        return BESIDE_IMAGES * (
            self._has_pictures and not (file.is_picture or self._selection.stack)
        )

    def why_whole(self, file: DataFile, wishes: list[bool | None]) -> str:
        """Why the file is kept byte for byte, or ''. `wishes` has the user's for each frame."""
        if any(wishes):
            return ""
        is_ruled = self._selection.compresses(file.path) is False
        if is_ruled or (file.has_one_array and None not in wishes):
            return RULED
        return self.why_unasked(file)

    def why_exact(self, group: Group, file: DataFile) -> str:
        """For an array whose files, of which this is one, are taken apart."""
        wish = group.is_wanted(self._selection)
        if wish is None:
            return MASKS if group.is_masks else self.why_unasked(file)
        return "" if wish else RULED


def read(path: Path, selection: Selection) -> Source:
    tree = chosen_tree(path, selection)
    found = inspect_files(tree, selection)
    policy = _Policy(found, selection)
    files = [file for file in found if isinstance(file, DataFile)]
    misfits = [file for file in found if isinstance(file, Misfit)]
    if not (files or policy.has_frames):
        raise _nothing_to_compress(tree, misfits)
    groups = group_frames(path, files, selection)
    if selection.dataset:
        (files, groups), misfits = _chosen(path, files, groups, selection), []
        tree.narrow({name for file in files for name in (file.path, file.header) if name})

    wishes: dict[str, list[bool | None]] = {file.path: [] for file in files}
    for group in (group for group in groups if not group.frames[0].declared.exact):
        wish = group.is_wanted(selection)
        for name in group.paths:
            wishes[name].append(wish)
    reasons = {file.path: policy.why_whole(file, wishes[file.path]) for file in files}
    taken = {file.path: file for file in files if not reasons[file.path]}
    arrays = _within(groups, list(taken.values()))

    source = Source("folder", [], warnings=tree.warnings(), suffix="", size=tree.size)
    for group in arrays:
        source.variables.append(
            group.variable(path, policy.why_exact(group, taken[group.paths[0]]))
        )
    source.aliases = {group.name: group.aliases for group in groups}
    _record(source, list(taken.values()), arrays, tree)

    # Frames that stay in their files are still shown as an array. Other files are only listed.
    stacks = [g for g in groups if g.frames[0].is_main and all(reasons[name] for name in g.paths)]
    numbers = {name: number for number, name in enumerate(source.files)}
    for group in stacks:
        array, reason = group.variable(path), reasons[group.paths[0]]
        source.kept.append(
            Variable.in_side_data(array.name, array.shape, array.dtype.name, reason, array.files)
        )
        source.structure.setdefault("kept", {})[group.name] = [numbers[n] for n in group.paths]
    shown = {*taken, *(name for group in stacks for name in group.paths)}
    misfits += [
        Misfit(file.path, reasons[file.path], names=file.names)
        for file in files
        if file.path not in shown
    ]
    _note_files(source, list(taken.values()))
    _note_misfits(source, misfits, path)
    source.warnings += _surprises(source, arrays, selection)
    return source


def counts(structure: Structure) -> dict[str, int]:
    return Record(structure).counts


def paths(structure: Structure) -> list[str]:
    return Record(structure).former_paths


def outline(path: Path, contents: Contents) -> list[Variable]:
    """The arrays that the images and .npy files among the kept files would have made.

    Other files stay shut, as they come from an archive and might refer to files outside it.
    """
    structure, members = contents.structure or {}, []
    if "kept" not in structure:
        return []
    path.mkdir()
    restore_files(path, structure, contents.attachments[0], Selection())
    for name, numbers in structure["kept"].items():
        files = [structure["files"][number][0] for number in numbers]
        if not all(detect(path / file) in ("npy", "image", "tiff") for file in files):
            continue
        found = [inspect(path, Opening(file), Selection(), Holder()) for file in files]
        frames = [frame for file in found if isinstance(file, DataFile) for frame in file.frames]
        if len(frames) == len(files):
            array = Group(frames).variable(path)
            members.append(Variable(name, array.shape, array.dtype, array.reader, dims=array.dims))
    return members
