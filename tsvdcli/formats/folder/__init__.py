"""A folder. Its files are inputs of their own, whose arrays are stacked where they are alike.

`files` opens them, `stacking` joins their arrays, and `read` here decides which files are taken
apart. `record` is what the archive says of them, and `writing` puts the folder together again.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence, Set
from dataclasses import replace
from pathlib import Path, PurePosixPath

from tsvdcli.analysis.exactness import (
    BESIDE_FRAMES,
    BESIDE_IMAGES,
    RULED,
    Situation,
    reason_for_file,
    reason_to_keep,
    reason_warnings,
)
from tsvdcli.core.errors import InputError
from tsvdcli.core.selection import REFERRED_TO, Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.folder.files import (
    DataFile,
    Misfit,
    Opening,
    chosen_tree,
    inspect,
    inspect_files,
    reopened,
)
from tsvdcli.formats.folder.record import Record, recorded_inputs
from tsvdcli.formats.folder.stacking import Group, group_frames, on_grids
from tsvdcli.formats.folder.writing import write
from tsvdcli.formats.image import CHANGES
from tsvdcli.formats.protocol import Contents, Source, Structure, all_exact_warnings, in_side_data
from tsvdcli.formats.registry import FORMATS, detect, scientific_kind
from tsvdcli.formats.storage.holding import Holder
from tsvdcli.formats.storage.tree import Tree, restore_files

__all__ = [
    "counts",
    "files_of_arrays",
    "on_grids",
    "outline",
    "paths",
    "read",
    "read_tree",
    "write",
]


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
            advice = f"--each, or a rule such as --rule '{pattern}:tol=0.01', compresses such files"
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
        firsts = [
            replace(group.frames[0].declared, name=group.name, reason=variable.reason)
            for group, variable in zip(groups, source.variables, strict=True)
        ]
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
        reopened(root, file, dataset=tuple(names[file.path]))
        if file.path in names and not file.has_one_array and FORMATS[file.opening.format].has_names
        else file
        for file in files
    ]
    chosen = [file for file in files if file.path in names]
    return chosen, _within(group_frames(root, files, selection), chosen)


def _situation(file: DataFile, folder: Situation, wish: bool | None) -> Situation:
    return replace(
        folder, wish=wish, by_rule=True, is_picture=file.is_picture,
        has_one_array=file.has_one_array,
    )  # fmt: skip


def _reasons_of_files(
    files: list[DataFile], groups: list[Group], folder: Situation
) -> dict[str, str]:
    """By path, why each file is kept byte for byte, or ''. One wanted array opens its file."""
    selection = folder.selection
    wishes: dict[str, list[bool | None]] = {file.path: [] for file in files}
    as_is = {file.path: REFERRED_TO for file in files if file.keeps_its_name}
    for group in groups:
        if group.name in selection.as_is:
            as_is |= dict.fromkeys(group.paths, selection.as_is[group.name])
        if not group.frames[0].declared.exact:
            wish = group.is_wanted(selection)
            for name in group.paths:
                wishes[name].append(wish)

    def reason(file: DataFile) -> str:
        own = wishes[file.path]
        is_ruled = selection.compresses(file.path) is False
        is_ruled |= file.has_one_array and None not in own
        situation = _situation(file, folder, True if any(own) else False if is_ruled else None)
        return reason_for_file(replace(situation, as_is=as_is.get(file.path, "")))

    return {file.path: reason(file) for file in files}


def _variable(
    root: Path, group: Group, file: DataFile, folder: Situation, is_only: bool
) -> Variable:
    """The array of a group whose files, of which this is one, are taken apart."""
    selection, variable = folder.selection, group.variable(root)
    is_member = not (is_only or selection.each)
    situation = replace(
        _situation(file, folder, group.is_wanted(selection)), is_masks=group.is_masks,
        is_member=is_member, is_imagery=group.is_imagery(selection),
    )  # fmt: skip
    declared = variable.with_reason(group.reason * (is_member and not selection.stack))
    return variable if variable.exact else variable.with_reason(reason_to_keep(declared, situation))


def read(path: Path, selection: Selection) -> Source:
    return read_tree(chosen_tree(path, selection), selection)


def read_tree(tree: Tree, selection: Selection, earlier: Set[str] | None = None) -> Source:
    """Files that join an archive are judged as they would be beside its `earlier` kinds of stack.

    Those are "images", "masks" and "arrays".
    """
    path, found, is_new = tree.root, inspect_files(tree, selection), earlier is None
    has_pictures = "images" in (earlier or ()) or any(file.is_picture for file in found)
    has_frames = has_pictures or bool(earlier) or any(file.has_one_array for file in found)
    folder = Situation(selection, beside_pictures=has_pictures, beside_frames=has_frames)
    files = [file for file in found if isinstance(file, DataFile)]
    misfits = [file for file in found if isinstance(file, Misfit)]
    if is_new and not (files or has_frames):
        raise _nothing_to_compress(tree, misfits)
    groups = group_frames(path, files, selection)
    if selection.dataset:
        (files, groups), misfits = _chosen(path, files, groups, selection), []
        tree.narrow({name for file in files for name in (file.path, file.header) if name})

    reasons = _reasons_of_files(files, groups, folder)
    taken = {file.path: file for file in files if not reasons[file.path]}
    arrays = _within(groups, list(taken.values()))
    source = Source("folder", [], warnings=tree.warnings(), suffix="", size=tree.size)
    for group in arrays:
        file = taken[group.paths[0]]
        source.variables.append(_variable(path, group, file, folder, is_new and len(groups) == 1))
    source.imagery = {group.name for group in arrays if group.is_imagery(selection)}
    source.alone = {group.name for group in arrays if selection.each and group.frames[0].is_main}

    # A container that stays as it is still counts as taken apart, so that its arrays can be read.
    for file in files:
        reason = reasons[file.path]
        if reason in selection.as_is.values() and FORMATS[file.opening.format].has_names:
            as_is = {frame.name: reason for frame in file.frames}
            taken[file.path] = reopened(path, file, as_is=as_is)
            reasons[file.path] = ""
    taken = {file.path: taken[file.path] for file in files if file.path in taken}
    source.aliases = {group.name: group.aliases for group in groups}
    _record(source, list(taken.values()), arrays, tree)

    # Frames that stay in their files are still shown as an array. Other files are only listed.
    stacks = [g for g in groups if g.frames[0].is_main and all(reasons[name] for name in g.paths)]
    numbers = {name: number for number, name in enumerate(source.files)}
    for group in stacks:
        source.kept.append(in_side_data(group.variable(path).with_reason(reasons[group.paths[0]])))
        source.structure.setdefault("kept", {})[group.name] = [numbers[n] for n in group.paths]
    shown = {*taken, *(name for group in stacks for name in group.paths)}
    misfits += [
        Misfit(file.path, reasons[file.path], names=file.names)
        for file in files
        if file.path not in shown
    ]
    passed_over = [
        name
        for name, reason in (reasons | {misfit.path: misfit.reason for misfit in misfits}).items()
        if reason in (BESIDE_IMAGES, BESIDE_FRAMES)
    ]
    if passed_over:
        source.structure["passed_over"] = sum((path / name).stat().st_size for name in passed_over)
    _note_files(source, list(taken.values()))
    _note_misfits(source, misfits, path)
    source.warnings += _surprises(source, arrays, selection) if is_new else []
    return source


def counts(structure: Structure) -> dict[str, int]:
    return Record(structure).counts


def files_of_arrays(structure: Structure) -> list[list[str]]:
    """For each array, its files in the original, if they are such as can stay as they are."""
    users = Record(structure).users
    return [
        [file.former_path for file, _ in own]
        if all(FORMATS[file.format].can_stay_as_it_is for file, _ in own)
        else []
        for own in users
    ]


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
