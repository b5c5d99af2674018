"""A whole study from Python."""

import inspect
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, Unpack, overload

import matplotlib.pyplot as plt
import pandas as pd

from fconn import parallel
from fconn.curves import Curves
from fconn.errors import InputError
from fconn.io.store.results import Results
from fconn.study import pipeline
from fconn.study.keywords import PathLike, StudyFlags, as_arguments, flags_by_keyword
from fconn.study.options.analysis import StudyOptions
from fconn.study.summary import plain

Inputs = PathLike | Sequence[PathLike] | Curves


@overload
def run_study(
    inputs: Inputs,
    output: PathLike,
    *,
    check: Literal[False] = False,
    verbose: bool = False,
    **flags: Unpack[StudyFlags],
) -> Results: ...


@overload
def run_study(
    inputs: Inputs,
    output: PathLike,
    *,
    check: Literal[True],
    verbose: bool = False,
    **flags: Unpack[StudyFlags],
) -> None: ...


def run_study(
    inputs: Inputs,
    output: PathLike,
    *,
    check: bool = False,
    verbose: bool = False,
    **flags: Unpack[StudyFlags],
) -> Results | None:
    """Do what ``fconn run`` does: estimate each group's network, test, and write the report.

    Parameters
    ----------
    inputs : str, path, list of them, or Curves
        Files, globs or folders of images or tables; or curves that are already in memory.
    output : str or path
        The results folder. It must be new, empty, or from an earlier study.
    check : bool, default False
        Only print what would be read, and raise `InputError` if there is a fault.
    verbose : bool, default False
        Print what was read, and the progress.
    **flags
        The flags of ``fconn run``, with ``_`` for ``-`` and the same defaults, such as
        ``atlas="aal116"`` or ``covariates=["age", "sex"]``. A switch is True or False, and None
        means the default. `group` and `select` take dictionaries, `participants` and `events`
        data frames, `atlas` an `Atlas`, and `t_r` a value per subject.

    Returns
    -------
    Results
        The curves, fits, tests and summary; `load` reads the same from `output` later.

    Examples
    --------
    .. code-block:: python

        study = fconn.run_study("derivatives/xcp_d", "out", group_by="diagnosis", blocks="site")
        study.tests["comparison-coupling"].table()
    """
    arguments = as_arguments(flags)
    curves = inputs if isinstance(inputs, Curves) else None
    arguments["inputs"] = [] if isinstance(inputs, Curves) else _paths(inputs)
    if not isinstance(output, str | os.PathLike) or output == "":
        raise InputError(f"output must be the path of a folder; got {output!r}.")
    arguments["output"] = Path(output)
    words = [repr(plain(inputs)), repr(plain(output))]
    words += [f"{name}={plain(value)!r}" for name, value in flags.items()]
    arguments["command"] = f"fconn.run_study({', '.join(words)})"
    options = StudyOptions.from_flags(arguments)
    if check:
        if curves is not None:
            raise InputError("check=True looks at files; these curves have been read already.")
        text, is_well = pipeline.dry_run(options)
        if not is_well:
            raise InputError(text)
        print(text)
        return None

    def announce(text: str) -> None:
        if verbose:
            print(text, file=sys.stderr)

    with parallel.progress(verbose), parallel.connect(arguments["scheduler"]), plt.ioff():
        return pipeline.run(options, announce, curves)


def _paths(inputs: Any) -> list[str]:
    is_one = isinstance(inputs, str | os.PathLike | pd.DataFrame) or not hasattr(inputs, "__iter__")
    items = [inputs] if is_one else list(inputs)
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise InputError(
            "inputs must be one or more paths, or Curves. Pass an array as "
            "fconn.Curves(values, t_r=...), and images through fconn.extract_curves."
        )
    return [os.fspath(item) for item in items]


def _signature() -> inspect.Signature:
    """With each flag spelled out, for help() and a notebook's completion."""
    own = inspect.signature(run_study)
    named = [p.replace(annotation=p.empty) for p in own.parameters.values()][:-1]
    flags = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=flag.default)
        for name, flag in flags_by_keyword().items()
        if name == flag.dest and name not in own.parameters
    ]
    return inspect.Signature(named + flags)


run_study.__signature__ = _signature()  # type: ignore[attr-defined]
