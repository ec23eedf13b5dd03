"""The one exception family of the package."""

from __future__ import annotations

from collections.abc import Iterable


class TsvdError(Exception):
    """Base of every error that tsvdcli raises on purpose. Its message is one line."""


class OptionError(TsvdError, ValueError):
    """An option is out of range, or contradicts another one."""


class InputError(TsvdError, ValueError):
    """The input cannot be read or compressed as it is."""


class TooFewValues(InputError):
    """The noise of an array cannot be estimated."""


class OutputError(TsvdError):
    """The output cannot be written where or how it was asked for."""


class ArchiveError(TsvdError, ValueError):
    """The compressed file is damaged, too new, or not one of ours."""


class DamageError(ArchiveError):
    """The archive breaks a rule of the format. `detail` says which."""

    detail = ""


class TargetError(TsvdError):
    """The error bound or the size asked for is not met."""


class ClusterError(TsvdError):
    """The Dask cluster cannot be reached or used."""


class MissingExtraError(TsvdError, ImportError):
    """A feature needs an optional dependency."""

    def __init__(self, feature: str, extra: str) -> None:
        super().__init__(
            f"{feature} needs the '{extra}' extra; install it with "
            f"pip install '.[{extra}]' in the tsvd source folder"
        )
        self._arguments = feature, extra

    def __reduce__(self) -> tuple[type[MissingExtraError], tuple[str, str]]:
        return type(self), self._arguments


class TsvdWarning(UserWarning):
    """The result meets its target, and yet may not be what was wanted."""


def listing(names: Iterable[str], most: int = 3) -> str:
    """Names for a message of one line."""
    listed = list(names)
    more = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more or "(there are none)"


def frame_range(start: int, stop: int) -> str:
    """Some consecutive frames, for a message."""
    return f"frames {start} to {stop - 1}" if stop - start > 1 else f"frame {start}"


def damaged(detail: str, part: str = "") -> DamageError:
    """The error for an archive that breaks a rule of the format, in all or only in one `part`."""
    where, rest = (f" in {part}", ", or restore the rest with --keep-going") if part else ("", "")
    error = DamageError(f"the archive is damaged{where} ({detail}); fetch another copy of it{rest}")
    error.detail = detail
    return error


def summary_of(error: BaseException) -> str:
    """A library's error in a few words."""
    return (str(error).splitlines() or [""])[0][:200] or type(error).__name__


def unexpected(error: Exception) -> ArchiveError:
    """The error for a failure on an archive that broke none of the checks it has been put to."""
    return ArchiveError(
        f"tsvd failed on it ({type(error).__name__}: {summary_of(error)}), though none of its "
        "checks did; keep the archive, and report this"
    )


def require(condition: object, detail: str) -> None:
    """Check a rule of the format."""
    if not condition:
        raise damaged(detail)
