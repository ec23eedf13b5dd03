"""A folder taken apart."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from tsvdcli.errors import InputError
from tsvdcli.formats.folder.choosing import BESIDE_IMAGES, chosen_tree, inspect_files
from tsvdcli.formats.folder.frames import Frame, Misfit
from tsvdcli.formats.folder.grouping import Group, group_frames
from tsvdcli.formats.image import CHANGES
from tsvdcli.formats.protocol import Source
from tsvdcli.formats.refusals import scientific_kind
from tsvdcli.formats.storage.tree import Tree
from tsvdcli.meaning.reasons import RULED
from tsvdcli.meaning.variable import KeptArray
from tsvdcli.selection import Selection


def _restored_names(frames: list[Frame], tree: Tree) -> dict[str, str]:
    """Each frame's path on the way out, where a JPEG becomes a PNG that collides with nothing."""
    taken = {str(p).casefold() for name in tree.paths for p in (name, *PurePosixPath(name).parents)}
    names = {}
    for frame in frames:
        name = frame.path
        if frame.was == "jpeg" and not name.lower().endswith(".png"):
            name = str(PurePosixPath(name).with_suffix(".png"))
            longer = frame.path
            while name.casefold() in taken:
                name = longer = longer + ".png"
            taken.add(name.casefold())
        names[frame.path] = name
    return names


def _record(source: Source, groups: list[Group], tree: Tree) -> None:
    """Give the source all that it takes to write the folder again around these groups' arrays."""
    frames = [frame for group in groups for frame in group.frames]
    names = _restored_names(frames, tree)
    in_frames = {*names, *(frame.header for frame in frames)}
    source.files = [name for name in tree.files if name not in in_frames]
    source.structure, kept = tree.keep(source.files)
    styles: dict[str, int] = {}
    source.structure["images"] = [
        {
            "frame_axes": len(group.frames[0].declared.shape),
            "paths": [names[path] for path in group.paths],
            "styles": [styles.setdefault(frame.style, len(styles)) for frame in group.frames],
        }
        for group in groups
    ]
    source.structure["styles"] = [json.loads(style) for style in styles]
    source.structure["renamed"] = {new: old for old, new in names.items() if new != old}

    def around_frames() -> Iterator[bytes]:
        for frame in frames:
            for attachment in frame.attachments:
                yield from attachment()

    source.attachments = [kept] + [around_frames] * any(frame.attachments for frame in frames)
    changes = Counter(frame.was for frame in frames)
    source.warnings += [f"{changes[k]} image(s) are {v}" for k, v in CHANGES.items() if changes[k]]


def _note_misfits(source: Source, misfits: list[Misfit], root: Path) -> None:
    by_reason: dict[str, list[str]] = {}
    for misfit in misfits:
        by_reason.setdefault(misfit.reason, []).append(misfit.path)
    for reason, paths in by_reason.items():
        name = paths[0] + (f" and {len(paths) - 1} more" if paths[1:] else "")
        size = sum((root / path).stat().st_size for path in paths)
        source.kept.append(KeptArray(name, (size,), "uint8", reason, tuple(paths)))
        if reason != BESIDE_IMAGES:
            verb = "are" if paths[1:] else "is"
            source.warnings.append(f"{name} {verb} kept byte for byte ({reason})")


def _nothing_to_compress(tree: Tree, misfits: list[Misfit]) -> InputError:
    if misfits:
        return InputError(
            f"its files are no frames of a stack ({misfits[0].path}: {misfits[0].reason}); "
            "to compress them one by one, name them without --stack, as in FOLDER/*"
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
        "it holds no image, and no file of one array; to compress its files one by one, "
        "name them, as in FOLDER/*"
    )


def _surprises(source: Source, groups: list[Group], selection: Selection) -> list[str]:
    if groups and all(variable.exact for variable in source.variables):
        advice = f"--dataset {groups[0].name} or a --rule compresses them"
        return [f"its frames look like masks, so they are kept exactly; {advice}"]
    if selection.stack and len(groups) > 1:
        firsts = " and ".join(group.paths[0] for group in groups[:2])
        return [f"files such as {firsts} differ in kind, so they make {len(groups)} arrays"]
    return []


def read(path: Path, selection: Selection) -> Source:
    tree = chosen_tree(path, selection)
    files = inspect_files(tree, selection)
    has_pictures = any(file.is_picture for file in files)
    groups = group_frames([file for file in files if isinstance(file, Frame)], selection)
    misfits = [file for file in files if isinstance(file, Misfit)]
    if not (groups or has_pictures or any(misfit.has_one_array for misfit in misfits)):
        raise _nothing_to_compress(tree, misfits)
    if selection.dataset:
        names = Selection(dataset=selection.dataset).pick([group.name for group in groups])
        groups, misfits = [group for group in groups if group.name in names], []
        frames = [frame for group in groups for frame in group.frames]
        tree.narrow({name for frame in frames for name in (frame.path, frame.header) if name})

    source, taken = Source("folder", [], warnings=tree.warnings(), suffix="", size=tree.size), []
    for group in groups:
        wanted = group.is_wanted(selection)
        is_usual = selection.stack or not has_pictures or group.frames[0].is_picture
        array = group.variable(path, "masks" if group.is_masks and not wanted else "")
        if wanted or (wanted is None and is_usual):
            source.variables.append(array)
            taken.append(group)
        else:
            reason = BESIDE_IMAGES if wanted is None else RULED
            kept = KeptArray(array.name, array.shape, array.dtype.name, reason, array.files)
            source.kept.append(kept)
    _record(source, taken, tree)
    numbers = {name: number for number, name in enumerate(source.files)}
    if source.kept:
        source.structure["kept"] = {k.name: [numbers[f] for f in k.files] for k in source.kept}
    _note_misfits(source, misfits, path)
    source.warnings += _surprises(source, taken, selection)
    return source
