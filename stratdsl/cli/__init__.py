"""The `stratdsl` command. Results go to standard output; progress, warnings and errors to standard error."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from stratdsl.errors import StratError, StratWarning

USER_ERROR, INTERRUPTED, PIPE_CLOSED = 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # Redirected results are a file like any that `--out` writes, whatever the locale's encoding can spell.
            redirected = stream is sys.stdout and not stream.isatty()
            stream.reconfigure(encoding="utf-8" if redirected else None, errors="backslashreplace")
    try:
        from stratdsl.cli.arguments import build_parser

        arguments = build_parser().parse_args(argv)
        with warnings.catch_warnings(action="ignore"):
            warnings.simplefilter("always", StratWarning)
            warnings.showwarning = _show
            status: int = arguments.run(arguments)
        sys.stdout.flush()
    except StratError as error:
        return _fail(str(error), USER_ERROR)
    except MemoryError:
        return _fail("out of memory; use fewer strata, columns or rows, or a cluster (`solve --scheduler`)", USER_ERROR)
    except KeyboardInterrupt:
        return _fail("interrupted", INTERRUPTED)
    except OSError as error:
        # Python flushes standard output once more as it exits, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        if isinstance(error, BrokenPipeError):
            return PIPE_CLOSED
        return _fail(f"{error.filename or 'cannot write the output'}: {error.strerror or error}", USER_ERROR)
    return status


def _show(message: Any, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _fail(message: str, status: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return status
