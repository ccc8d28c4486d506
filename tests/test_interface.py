"""What ppmpy promises to keep: its Python names and signatures, its flags, and the keys of its case files.

``interface.txt`` lists them. Lines may be added, and so may optional keywords and choices; nothing may leave or change.
After an addition, renew the list with ``python -m tests.test_interface > tests/interface.txt``.
"""

import argparse
import ast
import inspect
import re
import textwrap
from pathlib import Path
from typing import Literal, get_args, get_origin

import ppmpy
from ppmpy.simulation.results import Results
from ppmpy.cli.main import _parser
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.simulation.ensembles import Statistics
from ppmpy.methods.p3m import Coulomb
from ppmpy.nbody.sums import Sum
from ppmpy.particles.queries import Found
from tests.case.test_reference import TABLES
from tests.support import ROOT, launch

#: What calls return, and users never make.
RETURNED = SampledCompartment, Coulomb, Found, Results, Statistics, Sum, type(ppmpy.timers)
SPECIAL = re.compile(r"__(call|len|contains|[gs]etitem|delitem|r?(or|and|sub))__")


def signature(function):
    found = inspect.signature(getattr(function, "py_func", function))
    kept = [one.replace(annotation=one.empty) for one in found.parameters.values() if one.name != "self"]
    text = str(found.replace(parameters=kept, return_annotation=found.empty))
    return re.sub(r"<function (\S+) at \w+>|<bound method (\S+) of .*?>>", r"\1\2", text)


def members(name, kind):
    """Methods, properties, fields, and the attributes that any method sets."""
    names = set()
    if hasattr(kind, "_fields"):
        yield f"{name} unpacks to {', '.join(kind._fields)}"
    for base in (base for base in kind.__mro__ if base.__module__.startswith("ppmpy")):
        names |= {*vars(base), *vars(base).get("__annotations__", ())}
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                names |= {node.attr} if ast.unparse(node.value) == "self" else set()
    for member in sorted(one for one in names if one[0] != "_" or SPECIAL.fullmatch(one)):
        value = getattr(kind, member, None)
        yield f"{name}.{member}{signature(value) if callable(value) else ''}"


def python_names(module=ppmpy):
    for short in module.__all__:
        name, value = f"{module.__name__}.{short}", getattr(module, short)
        if inspect.ismodule(value):
            yield from python_names(value)
        elif value is ppmpy.vector or value is ppmpy.timers or value is ppmpy.Field:
            yield name
        else:
            yield name + (
                "" if isinstance(value, type) and issubclass(value, Exception) else signature(value)
            )
        if isinstance(value, type):
            yield from members(name, value)


def flags():
    yield from (f"ppmpy {one.option_strings[-1]}" for one in _parser()._actions if one.option_strings)
    (commands,) = (one for one in _parser()._actions if isinstance(one, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for one in (one for one in parser._actions if one.help != argparse.SUPPRESS):
            yield f"ppmpy {command} {one.option_strings[-1] if one.option_strings else one.metavar}"


def case_keys():
    """With defaults, since a checkpoint leaves those out, and so relies on them."""
    for title, table in TABLES.items():
        for name, field in table.model_fields.items():
            default = "" if field.is_required() or field.default_factory else f" = {field.default!r}"
            choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
            yield f"{title}: {field.alias or name}{default}" + "".join(f" | {one}" for one in choices)


def interface():
    returned = (line for kind in RETURNED for line in members(kind.__name__, kind))
    return [*python_names(), *returned, *flags(), *case_keys()]


def test_the_interface_is_the_listed_one():
    assert interface() == (Path(__file__).parent / "interface.txt").read_text().splitlines()


def test_the_manual_names_everything_public():
    page = (ROOT / "docs" / "python.md").read_text()
    for module in (ppmpy, *(one for name in ppmpy.__all__ if inspect.ismodule(one := getattr(ppmpy, name)))):
        assert not [name for name in module.__all__ if not re.search(rf"`(ppm\.)?{name}\b", page)]


def test_examples_and_the_manual_use_only_public_names():
    public = {line.partition("(")[0] for line in python_names()} | {f"ppmpy.{one}" for one in ppmpy.__all__}
    for path in [*(ROOT / "examples").glob("*.py"), *(ROOT / "docs").glob("*.md"), ROOT / "README.md"]:
        text = path.read_text()
        for module, names in re.findall(r"from (ppmpy[\w.]*) import (.*)", text):
            assert {f"{module}.{name}" for name in names.split(", ")} <= public, path.name
        assert {"ppmpy" + name for name in re.findall(r"\bppm((?:\.\w+)+)", text)} - public <= {
            "ppmpy.timers.report"
        }, path.name
        assert not re.search(r"\w\._[a-z]", text), path.name


def test_importing_the_package_starts_neither_mpi_nor_numba():
    loaded = launch("-c", "import sys, ppmpy, ppmpy.methods; print(*sys.modules)").stdout.split()
    assert not {"mpi4py", "numba", "petsc4py"} & set(loaded)


if __name__ == "__main__":
    print("\n".join(interface()))
