"""``ppmpy init``: a case to start from."""

import shlex
from argparse import Namespace
from importlib.resources import files
from pathlib import Path

from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import on_root, world


def command(options: Namespace) -> int:
    on_root(world(), lambda: _write(options.folder / "case.toml"))
    return 0


def _write(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path} exists already; name another folder, or remove it")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write((files("ppmpy.case") / "template.toml").read_bytes())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    print(f"wrote {path}; run it with: mpirun -n 2 ppmpy run {shlex.quote(str(path))}")
