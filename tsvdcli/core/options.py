"""What the user asks for: a target, and how to reach it. Imports nothing heavy."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field, fields, replace
from typing import Any

from tsvdcli.core.errors import OptionError
from tsvdcli.core.parsing import (
    Percentage,
    parse_amount,
    parse_axis,
    parse_bytes,
    parse_chunks,
    parse_kept,
    parse_layout,
    parse_sizes,
    parse_switch,
)

METHODS = ("adaptive", "truncated", "randomized", "sampled", "single-pass")
EFFORTS = ("fast", "default", "best")
TRANSFORMS = ("auto", "fft", "dct", "wavelet", "learned")
_TARGETS = ("tol", "rmse", "psnr", "noise", "max_error", "max_relative_error", "rank", "ratio")
_ON_EACH_VALUE = ("max_error", "max_relative_error")
LOST_SHARE = 0.5
"""An error gets a warning above this share of a deviation, a variation or a mean magnitude."""
DEFAULT_TOLERANCE = 0.01
DEFAULT_SHARES = {"deviation": 0.05, "variation": 0.1, "mean": 0.01}
"""The other parts of the default target. The RMSE is at most a share of the standard deviation,
and of the variation along each axis. The mean moves by at most a share of the mean magnitude."""
DEFAULT_FILE_TOLERANCE = 0.03
"""Under the default target, each file of a folder also has at most this relative error."""
DEFAULT_MEMORY = 2 << 30
LEAST_SIDE = 16
"""A thinner matrix has a low rank whatever it holds."""
PLAIN_RESHAPE = "plain reshape"
"""How the description of a layout begins if it cuts across the array's axes."""


def resolve_sizes(sizes: tuple[int, ...], count: int) -> tuple[int, ...] | None:
    """`sizes` with its -1 worked out, or None if they cannot hold `count` values."""
    known = math.prod(size for size in sizes if size != -1)
    resolved = tuple(count // known if size == -1 else size for size in sizes)
    return resolved if math.prod(resolved) == count else None


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _check_whole(owner: object, **least: int) -> None:
    for name, minimum in least.items():
        value = getattr(owner, name)
        if value is not None and not (hasattr(value, "__index__") and value >= minimum):
            raise OptionError(f"{_flag(name)} must be a whole number of {minimum} or more")


@dataclass(frozen=True)
class Target:
    """An error bound, a rank or a size. The bounds on each value may join any other bound.

    With nothing given, the target `is_default`. `percentages` names those of `rmse` and
    `max_error` that were written with a percent sign.
    """

    tol: float | None = None
    rmse: float | None = None
    psnr: float | None = None
    max_error: float | None = None
    rank: int | None = None
    ratio: float | None = None
    max_relative_error: float | None = None
    percentages: tuple[str, ...] = ()
    noise: float | None = None
    is_default: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        _check_whole(self, rank=1)
        given = self.as_dict()
        percentages = set(self.percentages)
        for name, value in given.items():
            number = int(value) if name == "rank" else parse_amount(name, value)
            if not 0 <= number < math.inf:
                raise OptionError(f"{_flag(name)} must be finite and not negative, not {value}")
            percentages |= {name} if isinstance(number, Percentage) else set()
            object.__setattr__(self, name, number if name == "rank" else float(number))
        object.__setattr__(self, "percentages", tuple(sorted(percentages & {"rmse", "max_error"})))
        for name in ("tol", "max_relative_error"):
            if given.get(name) and (share := getattr(self, name)) >= 1:
                raise OptionError(
                    f"{_flag(name)} must be below 1, not {share:g}; for 5%, write 0.05 or 5%"
                )
        if self.ratio is not None and self.ratio < 1:
            raise OptionError(f"--ratio must be 1 or more, not {self.ratio:g}")
        rivals = [name for name in given if name not in _ON_EACH_VALUE or not self.is_bound]
        if len(rivals) > 1:
            raise OptionError(f"{' and '.join(map(_flag, rivals))} are rival targets; give one")
        if not given:
            object.__setattr__(self, "tol", DEFAULT_TOLERANCE)
            object.__setattr__(self, "is_default", True)

    def as_dict(self) -> dict[str, Any]:
        named = ((name, getattr(self, name)) for name in _TARGETS)
        return {name: value for name, value in named if value is not None}

    @property
    def is_bound(self) -> bool:
        return self.rank is None and self.ratio is None

    @property
    def is_exact(self) -> bool:
        return 0 in (self.tol, self.rmse, self.noise, self.max_error, self.max_relative_error)

    @property
    def has_amounts(self) -> bool:
        """Whether it has a bound in the units of the data."""
        return (self.rmse, self.max_error) != (None, None)

    def allowed_rmse(self, rms: float, half_range: float) -> float | None:
        """The bound as an RMSE, for data of this root mean square and half this range."""
        if self.tol is not None:
            return self.tol * rms
        if self.psnr is not None:
            return float(half_range * 10 ** (-self.psnr / 20) * 2)
        return self.rmse


@dataclass(frozen=True)
class Rule:
    """What the arrays or files that match `pattern` get. What it leaves unset, the options give.

    In a batch, a rule that `matches_an_input` by its name need not match in the other inputs.
    Nor need one that `matches_in_batch` an array of some input.
    """

    pattern: str
    target: Target | None = None
    per: str | int | None = None
    keep: tuple[float, ...] = ()
    matches_an_input: bool = False
    matches_in_batch: bool = False
    of_range: bool | None = None
    chunks: tuple[int, ...] | None = None

    @classmethod
    def parse(cls, text: str) -> Rule:
        """From `GLOB:rmse=0.05,max-error=0.2,per=level,keep=0`."""
        found = re.fullmatch(r"(.+?):\s*([\w-]+\s*=(?:[^:]|:1\b)*)", text.strip(), re.DOTALL)
        if not found:
            raise OptionError(f"{text!r} is not a rule; write it like 't2m:rmse=0.05,keep=0'")
        settings: dict[str, Any] = {}
        keep = []
        known = [*_TARGETS, "per", "keep", "of_range", "chunks"]
        # The commas in a tile's shape do not end it.
        text_of_items = re.sub(
            r"(?i)chunks\s*=[-\d\s,x×]*\d", lambda shape: shape[0].replace(",", "x"), found[2]
        )
        for item in filter(str.strip, text_of_items.split(",")):
            key, _, value = map(str.strip, item.partition("="))
            name = key.lower().lstrip("-").replace("-", "_")
            value = value or ("true" if name == "of_range" else "")
            if name not in known or not value:
                keys = ", ".join(known).replace("_", "-")
                raise OptionError(f"{item!r} in a rule is not KEY=VALUE with a key from: {keys}")
            if name in settings:
                raise OptionError(f"the rule {text!r} sets {key} twice; give it once")
            if name == "keep":
                keep.append(value)
            else:
                settings[name] = int(value) if name == "rank" and value.isdecimal() else value
        per = parse_axis(settings.pop("per")) if "per" in settings else None
        switch = settings.pop("of_range", None)
        of_range = None if switch is None else parse_switch("of-range", switch)
        chunks = parse_chunks(settings.pop("chunks")) if "chunks" in settings else None
        target = Target(**settings) if settings else None
        return cls(
            found[1].strip(), target, per, parse_kept(keep), of_range=of_range, chunks=chunks
        )

    @classmethod
    def exact(cls, pattern: str) -> Rule:
        return cls(pattern, Target(tol=0))

    @property
    def is_lossy(self) -> bool:
        return not (self.target and self.target.is_exact)


@dataclass(frozen=True)
class Cut:
    """Which factors `tsvd factors` writes. With nothing set, those of the restored array, whole."""

    stored: bool = False
    rank: int | None = None
    tol: float | None = None
    reported: bool = False

    def __post_init__(self) -> None:
        Target(tol=self.tol, rank=self.rank)
        if self.reported and (self.stored or self.rank is not None or self.tol is not None):
            raise OptionError("--reported has the report's rank; drop --stored, --rank and --tol")
        if self.stored and (self.rank is not None or self.tol is not None):
            raise OptionError("--stored writes the factors as they are; drop --rank and --tol")


@dataclass(frozen=True)
class Method:
    """The decomposition, where None is "adaptive", and the paper's b, q and P, if named."""

    method: str | None = None
    block_size: int | None = None
    power_iters: int | None = None
    oversample: int | None = None
    seed: int = 0

    @property
    def names_the_sketch(self) -> bool:
        """Whoever names b, q or P wants to see what they do, so the sketch is not refined."""
        return (self.block_size, self.power_iters, self.oversample) != (None, None, None)

    @property
    def q(self) -> int:
        return 1 if self.power_iters is None else self.power_iters

    @property
    def p(self) -> int:
        return 10 if self.oversample is None else self.oversample

    def __post_init__(self) -> None:
        _check_whole(self, block_size=1, power_iters=0, oversample=0, seed=0)
        if self.method not in (None, *METHODS):
            raise OptionError(f"--method must be one of {', '.join(METHODS)}, not {self.method!r}")


@dataclass(frozen=True)
class Options:
    target: Target = Target()
    method: Method = Method()
    reshape: tuple[int, ...] | None = None
    transform: str = "auto"
    factored_only: bool = False
    effort: str = "default"
    threads: int | None = None
    memory: int = DEFAULT_MEMORY
    per: str | int | None = None
    keep: tuple[float, ...] = ()
    physical: bool = False
    rules: tuple[Rule, ...] = ()
    of_range: bool = False
    chunks: tuple[int, ...] | None = None
    layout: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "keep", parse_kept(self.keep))
        if self.per is not None:
            object.__setattr__(self, "per", parse_axis(self.per))
        if self.per is not None and not self.target.is_bound:
            raise OptionError("--per shares out an error bound; give one, not --rank or --ratio")
        targets = [self.target, *(self.under(rule).target for rule in self.rules)]
        if self.of_range and not any(target.has_amounts for target in targets):
            raise OptionError("--of-range changes --max-error and --rmse; give one of them as well")
        if self.chunks is not None:
            object.__setattr__(self, "chunks", parse_chunks(self.chunks))
        _check_whole(self, threads=1)
        object.__setattr__(self, "memory", parse_bytes(self.memory))
        if self.reshape is not None:
            object.__setattr__(self, "reshape", parse_sizes(self.reshape))
        if self.reshape is not None and len(self.reshape) != 3:
            raise OptionError("--reshape takes three sizes, like 192x1140x168")
        if self.layout is not None:
            object.__setattr__(self, "layout", parse_layout(self.layout))
        if self.transform not in TRANSFORMS:
            raise OptionError(f"--transform must be one of {', '.join(TRANSFORMS)}")
        if self.effort not in EFFORTS:
            raise OptionError(f"--effort must be one of {', '.join(EFFORTS)}")
        if self.method.method in METHODS[2:] and self.target.rank is None:
            raise OptionError(
                f"--method {self.method.method} works at a fixed rank; give --rank as well"
            )

    def under(self, rule: Rule) -> Options:
        """The options for what a rule matches."""
        target = rule.target or self.target
        inherited = self.per if target.is_bound else None
        return replace(
            self,
            target=target,
            method=self.method if rule.is_lossy else Method(),
            per=inherited if rule.per is None else rule.per,
            keep=self.keep + rule.keep,
            rules=(),
            of_range=(self.of_range if rule.of_range is None else rule.of_range)
            and target.has_amounts,
            chunks=rule.chunks or self.chunks,
        )

    @property
    def names_the_tensor(self) -> bool:
        return bool(self.reshape or self.layout)

    @property
    def demands_factors(self) -> bool:
        """Whoever names the tensor, its rank or the decomposition gets factors, paying or not."""
        is_named = self.names_the_tensor or self.method.method or self.target.rank
        return bool(self.factored_only or is_named)

    @classmethod
    def from_names(cls, **named: Any) -> Options:
        """Options from the flat names of the command line. None leaves a default."""
        named = {name: value for name, value in named.items() if value is not None}

        def take(kind: type) -> dict[str, Any]:
            return {f.name: named.pop(f.name) for f in fields(kind) if f.init and f.name in named}

        target, method = Target(**take(Target)), Method(**take(Method))
        if unknown := set(named) - {f.name for f in fields(cls)[2:]}:
            raise OptionError(f"there is no option {min(unknown)!r}; see docs/python.md")
        return cls(target, method, **named)
