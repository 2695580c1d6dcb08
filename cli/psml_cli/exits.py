"""Exit codes: 2 for bad input, 1 for any other failure."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import typer

from psml_core.errors import BugError, InputError, PsmlError, printable, quote


@contextmanager
def exit_codes(censor: Callable[[str], str] = str) -> Iterator[None]:
    try:
        yield
    except (PsmlError, BugError) as error:
        text = f"Error: {error}"
        if isinstance(error, BugError):  # A report needs the traceback; the message comes last.
            text = "".join(traceback.format_exception(error.__cause__ or error)) + "\n" + text
        typer.echo("\n".join(map(printable, censor(text).split("\n"))), err=True)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None


@contextmanager
def writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {quote(error.filename, 300)}: {error.strerror}.") from None
