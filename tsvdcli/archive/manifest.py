"""The manifest: what an archive holds and how it was made."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from typing import Any

from tsvdcli.archive.entry import ArrayEntry, read_sizes, read_text, target_fields
from tsvdcli.core.arrays import Shape
from tsvdcli.core.errors import ArchiveError, InputError, damaged, require
from tsvdcli.core.options import Target
from tsvdcli.core.selection import Selection
from tsvdcli.core.variable import Variable
from tsvdcli.formats.registry import FORMATS

FORMAT_VERSION = 4
"""The highest that is read. A file is marked with the lowest that its reader needs."""
_LOWEST_WRITTEN = 3
MOST_MANIFEST_BYTES = 1 << 28


@dataclass(frozen=True)
class Manifest:
    """`attachments` holds the size of each piece of side data, `options` those not at default.

    `source_bytes` is the input's size on disk, where it held more than the values of one array.

    Appending gives an attachment further parts. `attachment_parts` then has their sizes, by its
    number. `begun` is the format of an archive before it grew, where that was 1 or 2.
    `spans` let a reader take single tiles from the shared entry.
    """

    format: str
    suffix: str
    target: Target
    arrays: list[ArrayEntry]
    structure: dict[str, Any] = field(default_factory=dict)
    attachments: list[int] = field(default_factory=list)
    selection: Selection = Selection()
    options: dict[str, Any] = field(default_factory=dict)
    checksums: dict[str, int] = field(default_factory=dict)
    exported: bool = False
    version: int = _LOWEST_WRITTEN
    kept: list[Variable] = field(default_factory=list)
    source_bytes: int | None = None
    attachment_parts: dict[int, list[int]] = field(default_factory=dict)
    begun: int | None = None
    spans: list[Shape] = field(default_factory=list)

    def parts_of_attachment(self, index: int) -> list[int]:
        """The size of each."""
        return self.attachment_parts.get(index, [self.attachments[index]])

    @property
    def needed_version(self) -> int:
        """The oldest format that has all that this file holds, so that older readers refuse it.

        Each feature that they would misread has a row here, with its format and how it shows.
        """
        members = {name.rstrip("_0123456789") for name in self.checksums}
        targets = [entry.bound.target for entry in self.arrays if not entry.exact]
        features = [
            (4, any(t.noise is not None for t in [self.target, *targets])),  # --noise
            (4, "transform" in members),  # plain factors that name their transform, and lack M
            (4, any(entry.parts for entry in self.arrays)),  # an array that was appended to
            (4, bool(self.attachment_parts)),  # side data that was appended to
            (4, bool(self.begun)),  # records of an earlier format beside later ones
        ]
        return max([self.version, *(version for version, is_used in features if is_used)])

    def to_bytes(self) -> bytes:
        chosen = asdict(self.selection)
        is_each = chosen.pop("each")  # version 3.0.0 would refuse it within the selection
        optional = {
            "structure": self.structure,
            "attachments": [
                self.attachment_parts.get(k, size) for k, size in enumerate(self.attachments)
            ],
            "selection": {key: value for key, value in chosen.items() if value},
            "each": is_each,
            "options": self.options,
            "checksums": self.checksums,
            "exported": self.exported,
            "kept": [(kept.name, kept.shape, kept.type_name, kept.reason) for kept in self.kept],
            "size": self.source_bytes,
            "begun": self.begun,
            "spans": self.spans,
        }
        is_npy = (self.format, self.suffix) == ("npy", ".npy")
        fields = {
            "tsvd": self.needed_version,
            **({} if is_npy else {"format": self.format, "suffix": self.suffix}),
            "target": target_fields(self.target),
            "arrays": [entry.to_json(self.target, bool(self.begun)) for entry in self.arrays],
        } | {key: value for key, value in optional.items() if value}
        data = json.dumps(fields, separators=(",", ":"), allow_nan=False).encode()
        if len(data) > MOST_MANIFEST_BYTES:
            raise InputError("its names and metadata take over 256 MiB; compress it in parts")
        return data

    @classmethod
    def from_bytes(cls, data: bytes) -> Manifest:
        try:
            return cls._from_json(json.loads(data, parse_constant=int))
        except (ArchiveError, MemoryError):
            raise
        except Exception as error:  # JSON can have any wrong form
            raise damaged("its manifest is not valid") from error

    @classmethod
    def _from_json(cls, fields: dict[str, Any]) -> Manifest:
        if fields["tsvd"] > FORMAT_VERSION:
            raise ArchiveError(
                f"it has format version {fields['tsvd']} and this tsvd reads up to "
                f"{FORMAT_VERSION}; upgrade tsvd"
            )
        require(fields["tsvd"] in range(1, FORMAT_VERSION + 1), "its version is not valid")
        fields = {"format": "npy", "suffix": ".npy"} | fields
        target, size = Target(**fields["target"]), fields.get("size")
        require(size is None or (type(size) is int and 0 <= size < 1 << 64), "a size is not valid")
        require(fields["format"] in FORMATS, "its source format is unknown")
        require(not set(fields["suffix"].replace("\0", "/")) & set("/\\"), "its suffix is a path")
        require(fields.get("begun") in (None, 1, 2), "its version is not valid")
        attachments = dict(enumerate(fields.get("attachments", [])))
        parts = {k: list(map(int, one)) for k, one in attachments.items() if isinstance(one, list)}
        spans = [read_sizes(span, 0) for span in fields.get("spans", ())]
        require(all(len(span) == 4 for span in spans), "a span is not valid")
        return cls(
            fields["format"],
            fields["suffix"],
            target,
            [ArrayEntry.from_json(entry, target) for entry in fields["arrays"]],
            dict(fields.get("structure", {})),
            [sum(parts[k]) if k in parts else int(size) for k, size in attachments.items()],
            Selection(**fields.get("selection", {}), each=bool(fields.get("each"))),
            dict(fields.get("options", {})),
            dict(fields.get("checksums", {})),
            bool(fields.get("exported")),
            fields["tsvd"],
            [
                Variable.in_side_data(
                    read_text(name), read_sizes(shape, 0), read_text(dtype), read_text(reason)
                )
                for name, shape, dtype, reason in fields.get("kept", ())
            ],
            size,
            parts,
            fields.get("begun"),
            spans,
        )
