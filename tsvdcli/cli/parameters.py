"""The options of the commands, in the groups that --help shows them in."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import click

from tsvdcli.core import options, parsing
from tsvdcli.core.errors import OptionError

Decorator = Callable[[Any], Any]


class GroupedOption(click.Option):
    def __init__(self, *names: Any, group: str, **settings: Any) -> None:
        super().__init__(*names, **settings)
        self.group = group


class GroupedCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """--rule and --exact become one list in the order given, since the last match wins."""
        given = [parameter.name for parameter in self.make_parser(ctx).parse_args(args[:])[2]]
        rest = super().parse_args(ctx, args)
        if "rules" in ctx.params and not ctx.resilient_parsing:
            queues = {name: iter(ctx.params.pop(name)) for name in ("rules", "exact")}
            ctx.params["rules"] = tuple(next(queues[name]) for name in given if name in queues)
        return rest

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {name: [] for name in _GROUPS}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                groups[getattr(parameter, "group", _GROUPS[0])].append(record)
        for name, records in groups.items():
            if records:
                with formatter.section(name):
                    formatter.write_dl(records)


class _Parsed(click.ParamType):  # type: ignore[type-arg]
    def __init__(self, name: str, parse: Callable[[Any], Any]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value)
        except OptionError as error:
            self.fail(str(error), param, ctx)


def parse_index(text: str) -> tuple[Any, ...]:
    """NumPy's basic indexing, as in `0:10,:,5` or `[..., ::2]`."""

    def part(word: str) -> Any:
        ends = [int(end) if end.strip() else None for end in word.split(":")]
        return int(word) if len(ends) == 1 else slice(*ends)

    try:
        words = text.strip().strip("[]").rstrip(", ").split(",")
        return tuple(... if word.strip() == "..." else part(word) for word in words)
    except (TypeError, ValueError):
        raise OptionError(f"{text!r} is not a slice; write it like '0:10,:,5'") from None


_GROUPS = (
    "Everyday options", "Other targets", "Choosing the input", "Batches and resources",
    "Layout and method",
)  # fmt: skip
_NUMBER = _Parsed("number", parsing.parse_fraction)
_SIZES = _Parsed("sizes", parsing.parse_sizes)
_COUNT = click.IntRange(1)
PATH = click.Path(allow_dash=True, readable=False)


def _amount(name: str) -> _Parsed:
    return _Parsed("number", partial(parsing.parse_amount, name))


def _option(group: int, *names: str, **settings: Any) -> Decorator:
    return click.option(*names, cls=GroupedOption, group=_GROUPS[group], **settings)


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def output(text: str) -> Decorator:
    return _option(0, "-o", "--output", type=PATH, metavar="PATH", help=text)


def batch_outputs(kinds: str) -> Decorator:
    """The options of a command that writes an output for each of many inputs."""
    into = "Put each input's output into this folder, under its own name."
    mirror = "Like --output-dir, but each output keeps its input's folders."
    resume = "Resume: keep the outputs that exist, and report on them."
    return together(
        _option(3, "--output-dir", type=PATH, metavar="DIR", help=into),
        _option(3, "--output-dir-mirror", type=PATH, metavar="DIR", help=mirror),
        _option(3, "--to", metavar="SUFFIX", help=f"The kind of those outputs: {kinds}"),
        _option(3, "--skip-existing", is_flag=True, help=resume),
    )


# fmt: off
force = _option(0, "-f", "--force", is_flag=True, help="Replace an output that exists.")
quiet = _option(0, "-q", "--quiet", is_flag=True, help="Print only errors.")
strict = _option(0, "--strict", is_flag=True, help="Fail on any warning, and write nothing.")
verbose = _option(0, "-v", "--verbose", is_flag=True, help="Also show how the data is stored.")
as_json = _option(0, "--json", "as_json", is_flag=True,
                  help="Print the report on stdout, one JSON line for each input.")
rows_as_json = _option(0, "--json", "as_json", is_flag=True, help="Print a JSON line for each row.")
keep_going = _option(0, "--keep-going", is_flag=True,
                     help="Restore all that is sound in a damaged archive, and name the rest.")
report = _option(0, "--report", type=PATH, metavar="FILE",
                 help="Also write the report as a .html, .csv or .json file.")
tolerances = _option(0, "--tol", "tolerances", type=_NUMBER, multiple=True, metavar="E",
                     help="A tolerance to list. May repeat.  [default: 0.2 down to 0.0001]")
region = _option(0, "--slice", "index", type=_Parsed("slice", parse_index), metavar="INDEX",
                 help="Only this region, in NumPy's syntax: '0:10,:,5'.")
effort = _option(0, "--effort", type=click.Choice(options.EFFORTS, case_sensitive=False),
                 help="fast saves time, and best saves bytes.  [default: default]")
export = together(
    _option(0, "--reported", is_flag=True,
            help="The t-SVD that the report describes: its tensor, transform and rank."),
    _option(0, "--stored", is_flag=True, help="The archive's own factors, at their stored rank."),
    _option(0, "--rank", type=int, metavar="R", help="Cut the t-SVD of the restored array at R."),
    _option(0, "--tol", type=_NUMBER, metavar="E", help="Or at this relative error."),
)
filling = together(
    _option(0, "--missing", "keep", multiple=True, metavar="VALUE",
            help="This value marks a gap too, besides NaN and fill values. May repeat."),
    _option(0, "--frame-axis", metavar="AXIS",
            help="The axis along which the frames lie. A number or a name.  [default: time]"),
    _option(0, "--log/--no-log", default=None,
            help="Fill the logarithms of the values, or do not.  [default: as a trial finds best]"),
)
targets = together(
    _option(0, "--tol", type=_NUMBER, metavar="E",
            help="Relative error bound, like 0.05 or 5%. 0 is exact.  [default: 0.01, or less "
                 "where the variation of the data calls for it]"),
    _option(1, "--rmse", type=_NUMBER, metavar="A", help="Bound the root mean square error."),
    _option(1, "--psnr", type=_amount("psnr"), metavar="DB",
            help="Keep at least this PSNR; the peak is the data's range."),
    _option(1, "--noise", type=_NUMBER, metavar="K",
            help="Keep the RMSE within K times the data's own noise, at any brightness. Try 0.5."),
    _option(1, "--max-error", type=_NUMBER, metavar="A",
            help="Keep every value within A; alone or with one of the bounds above."),
    _option(1, "--max-relative-error", type=_NUMBER, metavar="E",
            help="Keep every value within E times its own magnitude. Zeros and signs stay."),
    _option(1, "--of-range", is_flag=True,
            help="--max-error and --rmse are shares of each array's range."),
    _option(1, "--matrices", is_flag=True,
            help="Also compress the data variables that have only two axes."),
    _option(1, "--rank", type=int, metavar="R", help="A fixed tubal rank instead of a bound."),
    _option(1, "--ratio", type=_amount("ratio"), metavar="C",
            help="A file C times smaller than the values, instead of a bound."),
    _option(1, "--rule", "rules", type=_Parsed("rule", options.Rule.parse), multiple=True,
            metavar="GLOB:KEY=VALUE",
            help="A target for the arrays or files that match, like 't2m:rmse=0.05,keep=0'. "
                 "The keys are the targets, of-range, per, keep and chunks. "
                 "May repeat; the last match wins."),
    _option(1, "--exact", type=_Parsed("pattern", options.Rule.exact), multiple=True,
            metavar="GLOB", help="Keep the arrays or files that match exactly. May repeat."),
    _option(1, "--per", metavar="AXIS",
            help="Each index of this axis meets the bound by itself. A number or a name."),
    _option(1, "--keep", multiple=True, metavar="VALUE",
            help="This value comes back exactly and in place. May repeat."),
    _option(1, "--physical", is_flag=True,
            help="--rmse and --max-error are in the units after scale and offset."),
)
dataset = _option(2, "--dataset", multiple=True, metavar="NAME",
                  help="Only this array, or this file of an archive. May repeat.")
patterns = together(
    _option(2, "--include", multiple=True, metavar="GLOB",
            help="Only the files or datasets that match. May repeat."),
    _option(2, "--exclude", multiple=True, metavar="GLOB",
            help="Not the files or datasets that match. May repeat."),
)
choices = together(dataset, patterns)
raw = together(
    _option(2, "--shape", type=_SIZES, help="The shape of raw binary input, slowest axis first."),
    _option(2, "--dtype", metavar="TYPE", help="Its type, like float32, uint16 or '>f8'."),
    _option(2, "--files-from", type=PATH, metavar="LIST",
            help="Only these files of a folder: one path or pattern a line. - is stdin."),
    _option(2, "--stack", is_flag=True,
            help="The inputs, or a folder's .npy files, are the frames of one tensor."),
    _option(2, "--each", is_flag=True,
            help="Treat each file or stack of a folder as if it were alone."),
)
threads = _option(3, "--threads", type=int, metavar="N",
                  help="Threads for each input.  [default: OMP_NUM_THREADS, or all cores]")
memory = _option(3, "--memory", type=_Parsed("size", parsing.parse_bytes),
                 help="Memory for each input; larger arrays go tile by tile.  [default: 2G]")
jobs = _option(3, "--jobs", type=_COUNT, default=1, metavar="N", help="Inputs to work on at once.")
scheduler = _option(3, "--scheduler", metavar="ADDRESS", help="Run the tiles on this Dask cluster.")
against = _option(3, "--against", type=PATH, metavar="DIR",
                  help="Compare each archive with its original in or under this folder.")
transform = _option(4, "--transform", type=click.Choice(options.TRANSFORMS, case_sensitive=False),
                    help="The transform along the tubes.  [default: auto]")
tensor = together(
    _option(4, "--layout", metavar="AXES",
            help="The axes of the rows, columns and tubes, like 2,0+1,3. One that is named twice "
                 "is split, to the sizes of --reshape.  [default: by trial]"),
    _option(4, "--reshape", type=_SIZES, help="The third-order shape, like 192x1140x168."),
    transform,
)
layout = together(
    _option(4, "--chunks", type=_Parsed("sizes", parsing.parse_chunks),
            help="The shape of the tiles, like 15,-1,-1, where -1 is a whole axis.  "
                 "[default: as large as --memory allows]"),
    tensor,
    _option(4, "--factored-only", is_flag=True,
            help="Store factors of the reported tensor, even if they take more bytes."),
)
method = together(
    _option(4, "--method", type=click.Choice(options.METHODS, case_sensitive=False),
            help="The decomposition.  [default: adaptive]"),
    _option(4, "--block-size", type=int, metavar="B",
            help="Columns added at a time. With this or the next two, the paper's sketch is not "
                 "refined to the least rank.  [default: 16, growing]"),
    _option(4, "--power-iters", type=int, metavar="Q", help="Power iterations.  [default: 1]"),
    _option(4, "--oversample", type=int, metavar="P", help="Spare columns.  [default: 10]"),
    _option(4, "--seed", type=int, metavar="N", help="The random seed.  [default: 0]"),
)
# fmt: on
