"""A Griffe extension that shows the jobs' keywords, and defaults such as `Default.SOLVER`.

The source does not spell these out, so they come from the options' modules, which need no PETSc.
"""

import inspect
import re
import sys
from pathlib import Path

import griffe

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
from hesspetsc._engine import options as engine
from hesspetsc._glacier import options as glacier

NAMES = vars(engine) | vars(glacier)


class ShowOptions(griffe.Extension):
    def on_function_instance(self, *, func, **kwargs):
        for parameter in func.parameters:
            owner, _, name = str(parameter.default).partition(".")
            if name and (owner == "Default" or owner.endswith("Options")):
                parameter.default = repr(getattr(NAMES[owner], name))
        if any(each.callable_path == "hesspetsc.jobs._run.job" for each in func.decorators):
            options = NAMES[str(func.parameters["options"].annotation).rpartition(".")[2]]
            fields = engine.declared(options).values()
            func.parameters = griffe.Parameters(*map(_parameter, fields))
            func.docstring.value = engine.with_arguments(func.docstring.value, options)


def _parameter(field):
    kind, default = griffe.ParameterKind.positional_or_keyword, None
    if field.kw_only:
        kind, default = griffe.ParameterKind.keyword_only, repr(field.default)
    annotation = re.sub(r"\b(\w+\.)+", "", inspect.formatannotation(field.type))
    return griffe.Parameter(field.name, annotation=annotation, kind=kind, default=default)
