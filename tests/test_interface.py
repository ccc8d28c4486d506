"""What ppmpy promises to keep: its Python names and signatures, its flags, and the keys of its case files.

Only what ``interface.txt`` lists is promised. A member that it leaves out is internal, with or without an underscore.
Lines are added, and never removed or changed; where a call gains a keyword, it gains a line.
``python -m tests.test_interface`` prints the lines that could be added.
"""

import argparse
import ast
import inspect
import re
import textwrap
from pathlib import Path
from typing import Literal, get_args, get_origin

import pytest

import ppmpy
from ppmpy.cli.main import _parser
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.methods.p3m import Coulomb
from ppmpy.nbody.sums import Sum
from ppmpy.particles.queries import Found
from ppmpy.simulation.ensembles import Statistics
from ppmpy.simulation.model.settings import OutputSettings, SolverSettings, TimeSettings
from ppmpy.simulation.results import Results
from ppmpy.simulation.sampled.solver import ModelSolver
from tests.case.test_reference import TABLES
from tests.support import ROOT, launch

#: What calls return and users never make, by the names that the list gives them.
RETURNED = {
    "Compartment": SampledCompartment,
    "Model.time": TimeSettings,
    "Model.solver": SolverSettings,
    "Model.output": OutputSettings,
    **{
        kind.__name__: kind
        for kind in (Coulomb, Found, ModelSolver, Results, Statistics, Sum, type(ppmpy.timers))
    },
}
PROMISED = (Path(__file__).parent / "interface.txt").read_text().splitlines()
SPECIAL = re.compile(r"__(call|len|contains|[gs]etitem|delitem|r?(or|and|sub))__")


def signature(function):
    if hasattr(function, "model_fields"):
        defaults = {
            name: one.get_default(call_default_factory=True) for name, one in function.model_fields.items()
        }
        shown = {
            name: {} if hasattr(value, "model_fields_set") else value for name, value in defaults.items()
        }
        keys = (
            name if function.model_fields[name].is_required() else f"{name}={shown[name]!r}" for name in shown
        )
        return f"(*, {', '.join(keys)})"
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


def python_names(module=ppmpy, with_members=True):
    for short in module.__all__:
        name, value = f"{module.__name__}.{short}", getattr(module, short)
        if inspect.ismodule(value):
            yield from python_names(value, with_members)
        elif any(
            value is one for one in (ppmpy.vector, ppmpy.matrix, ppmpy.identity, ppmpy.timers, ppmpy.Field)
        ):
            yield name
        else:
            yield name + (
                "" if isinstance(value, type) and issubclass(value, Exception) else signature(value)
            )
        if isinstance(value, type) and with_members:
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


def offered():
    returned = (line for name, kind in RETURNED.items() for line in members(name, kind))
    return [*python_names(), *returned, *flags(), *case_keys()]


def parameters(line):
    """The positional parameters and the keyword-only ones of a listed call, each with its default or None."""
    found = ast.parse(f"def f({line.partition('(')[2]}: ...").body[0].args
    positional = [*found.posonlyargs, *found.args]
    defaults = [None] * (len(positional) - len(found.defaults)) + found.defaults
    pairs = zip(positional, defaults, strict=True), zip(found.kwonlyargs, found.kw_defaults, strict=True)
    first, keywords = ([(one.arg, value and ast.unparse(value)) for one, value in part] for part in pairs)
    return (len(found.posonlyargs), first, bool(found.vararg), bool(found.kwarg)), dict(keywords)


def extends(now, then):
    """Whether a line only adds optional keywords or choices to an earlier one, or makes a keyword optional."""
    if " | " in then:
        return now.split(" | ")[0] == then.split(" | ")[0] and set(now.split(" | ")) >= set(then.split(" | "))
    if ": " in then or "(" not in then or now.partition("(")[:2] != then.partition("(")[:2]:
        return False
    (first, keywords), (earlier_first, earlier) = parameters(now), parameters(then)
    kept = all(name in keywords and default in (None, keywords[name]) for name, default in earlier.items())
    return (
        first == earlier_first and kept and all(keywords[name] for name in keywords.keys() - earlier.keys())
    )


def test_every_promise_holds():
    lines = offered()
    assert not [
        then for then in PROMISED if then not in lines and not any(extends(now, then) for now in lines)
    ]


def test_every_exported_name_flag_and_case_key_is_listed():
    assert not {*python_names(with_members=False), *flags(), *case_keys()} - set(PROMISED)


@pytest.mark.parametrize(
    ("now", "holds"),
    [
        ("f(a, *, b=0, c=1, d=None)", True),
        ("f(a, *, b, c=1, d)", False),
        ("f(a, *, b, c=2)", False),
        ("f(a, *, b)", False),
        ("f(x, *, b, c=1)", False),
        ("g(a, *, b, c=1)", False),
    ],
)
def test_only_optional_keywords_may_be_added(now, holds):
    assert extends(now, "f(a, *, b, c=1)") == holds


def test_the_manual_names_everything_public():
    page = (ROOT / "docs" / "python.md").read_text()
    for module in (ppmpy, *(one for name in ppmpy.__all__ if inspect.ismodule(one := getattr(ppmpy, name)))):
        assert not [name for name in module.__all__ if not re.search(rf"`(ppm\.)?{name}\b", page)]


def test_examples_and_the_manual_use_only_public_names():
    public = {line.partition("(")[0] for line in PROMISED} | {f"ppmpy.{one}" for one in ppmpy.__all__}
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
    print("\n".join(line for line in offered() if line not in PROMISED))
