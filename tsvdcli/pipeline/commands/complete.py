"""`tsvd complete`, for one input."""

from __future__ import annotations

import json
from dataclasses import replace

import numpy as np

from tsvdcli.core.arrays import whole
from tsvdcli.core.bound import UNSCALED
from tsvdcli.core.progress import Progress, announce
from tsvdcli.core.threads import using_threads
from tsvdcli.core.variable import Variable, scaling_attributes
from tsvdcli.formats.protocol import Contents, for_writer
from tsvdcli.formats.registry import open_source
from tsvdcli.pipeline.checking.figures import frame_before_and_after
from tsvdcli.pipeline.commands.destination import (
    Origin,
    destination_of,
    header_to_write,
    only_values,
    write_contents,
)
from tsvdcli.pipeline.completing.completion import Completion, complete_source, completion_report
from tsvdcli.pipeline.files.inputs import readable
from tsvdcli.pipeline.files.outputs import check_output
from tsvdcli.pipeline.job import Job
from tsvdcli.reports.report import Figures, Outcome

_ONLY_VALUES = "only array values were written; an output in the input's format keeps all the rest"


def _figures(completion: Completion) -> Figures:
    values = completion.variable.read(whole(completion.gaps.shape))
    before, after = (np.ma.masked_array(values, m) for m in (completion.gaps, completion.left))
    return Figures([frame_before_and_after(completion.variable, before, after)])


def _for_new_file(variable: Variable) -> Variable:
    """It keeps no attribute but a scale and an offset that hold for all of its values."""
    scaling = variable.scaling if variable.gain_axis is None else UNSCALED
    return for_writer(replace(variable, scaling=scaling, attributes=scaling_attributes(scaling)))


def complete_file(job: Job, progress: Progress) -> Outcome:
    with readable(job.input) as path, using_threads(job.options.threads):
        source = open_source(path, job.selection)
        if all(variable.exact for variable in source.variables):
            source = open_source(path, replace(job.selection, matrices=True))
        structure = json.loads(json.dumps(source.structure))  # as a writer gets it from an archive
        to = destination_of(job, Origin(source.format, structure, source.suffix or ""))
        for name in (*job.selection.paths_in(job.input), *map(str, source.pair)):
            check_output(to.path, name, job.force, to.format.is_folder)
        header = header_to_write(job, source.attachments, to)
        announce("filling")
        completions = complete_source(source, job.options, job.frame_axis, job.log, progress)
        report = completion_report(list(completions.values()))
        report.warnings += [
            f"the file has a mask for {one.variable.name}, which is unchanged; "
            "to see the filled values, read them without it"
            for one in completions.values()
            if one.variable.mask and one.report.filled
        ]
        arrays = {index: one.variable for index, one in completions.items()}
        if to.is_own:
            every = [for_writer(arrays.get(k, v)) for k, v in enumerate(source.variables)]
            contents = Contents(every, to.structure or None, source.attachments)
        else:
            contents = Contents([_for_new_file(array) for array in arrays.values()])
            is_bare = source.attachments or source.array_count > len(arrays)
            report.warnings += [only_values(_ONLY_VALUES, contents, to)] * bool(is_bare)
        job.heed(report.warnings)
        announce("writing")
        write_contents(job, to, contents, header)
    drawn = enumerate(completions.values()) if job.with_figures else ()
    return Outcome(report, {k: _figures(one) for k, one in drawn if one.report.filled})
