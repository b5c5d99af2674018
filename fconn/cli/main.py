"""Entry point: parse, dispatch, and turn errors into messages."""

import io
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from fconn.cli.parser import make_parser
from fconn.errors import FconnWarning, InputError
from fconn.io.store.folder import NO_ROOM, is_half_replaced, results_stamp


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # A console's code page may lack a name's letters.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    words = list(map(str, sys.argv[1:] if argv is None else argv))
    arguments = vars(make_parser().parse_args(words))
    arguments["command"] = shlex.join(["fconn", *words])
    output = arguments.get("output")
    before = output and results_stamp(output)
    try:
        from fconn.cli.commands import dispatch

        with warnings.catch_warnings():
            warnings.simplefilter("always", FconnWarning)
            warnings.showwarning = _show_warning
            dispatch(arguments)
    except (InputError, OSError) as error:
        if not (isinstance(error, OSError) and error.errno in NO_ROOM):
            print(f"fconn: error: {error}", file=sys.stderr)
            return 2
        cause = f"cannot write to {output} ({error.strerror}): make room, or choose another folder."
        print(f"fconn: error: {cause} {_what_is_left(arguments, before)}", file=sys.stderr)
        return 1
    except MemoryError:
        print("fconn: error: out of memory. Lower --n-jobs or --n-grid.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"fconn: stopped. {_what_is_left(arguments, before)}".strip(), file=sys.stderr)
        return 130
    return 0


def _what_is_left(arguments: dict[str, Any], before: object) -> str:
    output = arguments.get("output")
    if output is None or arguments.get("check"):
        return ""
    if arguments["action"] == "extract":
        return (
            "Scans that were finished are saved, in place of any earlier tables of theirs. "
            "Run the same command again for the rest."
        )
    if is_half_replaced(output):
        command = shlex.join(["fconn", "report", str(output)])
        return f"The new results are complete, but not all in place: `{command}` finishes that."
    if results_stamp(output) != before:
        return f"The new results are in {output}."
    return "Earlier results are intact." if before else "No results were written."


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
