"""``ppmpy init``: a case to start from."""

import shlex
from argparse import Namespace
from importlib.resources import files
from pathlib import Path

from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import on_root, world


def command(options: Namespace) -> int:
    on_root(world(), lambda: _write(options.folder / "case.toml", options.source))
    return 0


def _write(path: Path, source: Path | None) -> None:
    if path.exists():
        raise InputError(f"{path} exists already; name another folder, or remove it")
    text, notes = (files("ppmpy.case") / "template.toml").read_text("utf-8"), list[str]()
    if source is not None:
        from ppmpy.case.proposal import propose_case

        text, notes = propose_case(source, path.parent)
    try:
        content = text.encode()
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(content)
    except UnicodeEncodeError:
        raise InputError(
            f"a case file is UTF-8, which the name {str(source)!a} is not; rename that file"
        ) from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    for note in notes:
        print(f"note: {note}")
    first = "see to the notes, and then " if notes else ""
    print(f"wrote {path}; {first}run it with: mpirun -n 2 ppmpy run {shlex.quote(str(path))}")
