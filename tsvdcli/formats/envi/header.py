"""The text of an ENVI header, in whichever way it was saved."""

from __future__ import annotations

import codecs
import re

from tsvdcli.core.errors import InputError

_WIDE_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16", b"E\0": "utf-16-le", b"\0E": "utf-16-be",
}  # fmt: skip
_FIELD = re.compile(r"^([^=\n]+)=(?:\s*(\{[^}]*\})|(.*))", re.MULTILINE)
_COMMENT = re.compile(r"^[^\S\n]*;.*", re.MULTILINE)
_UNSEEN = re.compile("[\ufeff\u200b\0\x1a]")


def _text(data: bytes) -> str:
    """Only free text can hold letters beyond ASCII, so a wrong code page does no harm."""
    wide = next((name for mark, name in _WIDE_MARKS.items() if data.startswith(mark)), None)
    try:
        text = data.decode(wide or "utf-8", "replace" if wide else "strict")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    return re.sub(r"\r\n?", "\n", _UNSEEN.sub("", text))


def is_envi(head: bytes) -> bool:
    return bool(re.match(r"\s*ENVI\b", _COMMENT.sub("", _text(head)), re.IGNORECASE))


class EnviHeader:
    """`fields` has keys in lower case, and each value as written, with any braces.

    As for GDAL, an underscore in a key is the same as a space.
    """

    def __init__(self, data: bytes) -> None:
        self._as_written = {
            " ".join(key.lower().split()): (braced or plain).strip()
            for key, braced, plain in _FIELD.findall(_COMMENT.sub("", _text(data)))
        }
        self.fields = {key.replace("_", " "): value for key, value in self._as_written.items()}

    def word(self, key: str) -> str:
        """A short value in lower case, without braces, quotes or a comment."""
        value = re.split(r"[;#]", self.fields.get(key, ""))[0]
        return " ".join(value.strip().strip("{}\"'").lower().replace("−", "-").split())

    def fault(self, key: str, wanted: str) -> InputError:
        value = " ".join(self.fields.get(key, "").split())[:40]
        found = f"has '{key} = {value}'" if value else f"lacks '{key}'"
        return InputError(f"its ENVI header {found}; set that to {wanted}")

    def numbers(self, key: str, count: int | None = None) -> list[float]:
        """A list of numbers, which is empty if the field is. Whole ones stay exact."""
        words = re.findall(r"[^,\s]+", self.word(key))
        try:
            found = [int(w) if re.fullmatch(r"[-+]?\d{1,20}", w) else float(w) for w in words]
            if not found or count in (None, len(found)):
                return found
        except ValueError:
            pass
        many = "numbers between commas" if count is None else f"{count} numbers between commas"
        raise self.fault(key, "one number, such as -9999.0" if count == 1 else many)

    def stated(self, key: str) -> list[float]:
        """The numbers of a field that writers also fill with words for "none"."""
        is_blank = self.word(key) in ("none", "null", "unknown", "n/a", "na", "undefined")
        return [] if is_blank else self.numbers(key)

    def whole(self, key: str, default: int | None = None) -> int:
        word = self.word(key)
        if not word and default is not None:
            return default
        if not (found := re.fullmatch(r"\+?(\d{1,18})(\.0{0,2})?", word)):
            raise self.fault(key, "a whole number, in digits alone")
        return int(found[1])

    def attributes(self) -> dict[str, str | list[str]]:
        """Every field as text. One in braces is a list, unless it is free text."""
        found: dict[str, str | list[str]] = {}
        for key, value in self._as_written.items():
            inner = value.removeprefix("{").removesuffix("}").strip()
            is_list = value.startswith("{") and not key.endswith(("description", "string"))
            found[key] = [item.strip() for item in inner.split(",")] if is_list else inner
        return found
