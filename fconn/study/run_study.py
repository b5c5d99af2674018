"""A whole study from Python."""

import inspect
import os
import sys
from collections.abc import Callable
from difflib import get_close_matches
from typing import Any, ParamSpec

import matplotlib.pyplot as plt

from fconn import parallel
from fconn.curves import Curves
from fconn.errors import InputError
from fconn.io.store.results import Results
from fconn.study import pipeline
from fconn.study.dry_run import dry_run
from fconn.study.flags import PathLike, Switch, flags_of, listed
from fconn.study.options import StudyOptions
from fconn.study.summary import plain

Keywords = ParamSpec("Keywords")


def _called_like(record: Callable[Keywords, Any]) -> Callable[[Any], Callable[Keywords, Results]]:
    """Spell the options out: for editors by the type, for help() and notebooks by the signature."""

    def decorate(function: Any) -> Any:
        own = list(inspect.signature(function).parameters.values())[:-1]
        flags = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=flag.default)
            for name, flag in flags_of(StudyOptions).items()
            if name not in (parameter.name for parameter in own)
        ]
        named = [parameter.replace(annotation=parameter.empty) for parameter in own]
        function.__signature__ = inspect.Signature(named + flags)
        return function

    return decorate


@_called_like(StudyOptions)
def run_study(
    inputs: Any, output: PathLike, *, check: bool = False, verbose: bool = False, **flags: Any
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
        means the default. `group`, `select` and `reference` take dictionaries, `participants` and
        `events` data frames, `atlas` an `Atlas`, and `t_r` a value per subject.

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
    curves = inputs if isinstance(inputs, Curves) else None
    paths = [] if isinstance(inputs, Curves) else _paths(inputs)
    if not isinstance(output, str | os.PathLike) or output == "":
        raise InputError(f"output must be the path of a folder; got {output!r}.")
    options = StudyOptions(paths, output, **_by_attribute(flags))
    words = [repr(plain(inputs)), repr(plain(output))]
    words += [f"{name}={plain(value)!r}" for name, value in flags.items()]
    options.command = f"fconn.run_study({', '.join(words)})"
    if check:
        if curves is not None:
            raise InputError("check=True looks at files; these curves have been read already.")
        text, is_well = dry_run(options)
        if not is_well:
            raise InputError(text)
        print(text)
        return None

    def announce(text: str) -> None:
        if verbose:
            print(text, file=sys.stderr)

    with parallel.progress(verbose), parallel.connect(options.scheduler), plt.ioff():
        return pipeline.run(options, announce, curves)


def _paths(inputs: Any) -> list[str]:
    items = listed(inputs)
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise InputError(
            "inputs must be one or more paths, or Curves. Pass an array as "
            "fconn.Curves(values, t_r=...), and images through fconn.extract_curves."
        )
    return [os.fspath(item) for item in items]


def _by_attribute(keywords: dict[str, Any]) -> dict[str, Any]:
    """A keyword may also be spelt as its flag is: format for formats, or no_weights."""
    flags = {
        name: flag for flag in flags_of(StudyOptions).values() for name in (flag.name, flag.keyword)
    }
    values, spelt = {}, dict[str, str]()
    for name, value in keywords.items():
        if name not in flags:
            close = get_close_matches(name, flags, n=2)
            hint = f" Did you mean {' or '.join(map(repr, close))}?" if close else ""
            raise InputError(
                f"run_study has no option {name!r}.{hint} Its keywords are the flags of "
                "`fconn run`, with _ for -."
            )
        flag = flags[name]
        if spelt.setdefault(flag.name, name) != name:
            raise InputError(f"{spelt[flag.name]} and {name} are one option: give only one.")
        is_denial = isinstance(flag, Switch) and name != flag.name and value is not None
        values[flag.name] = not flag.parse(value) if is_denial else value
    return values
