"""The package's rules of structure, beyond the layers that ``lint-imports`` checks."""

import ast
from graphlib import TopologicalSorter

import grimp

from tests.support import ROOT

#: Named tuples give these an underscore only to keep them apart from their fields.
OF_NAMED_TUPLES = {"_asdict", "_fields", "_make", "_replace"}


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and for annotations count too."""
    graph = grimp.build_graph("ppmpy", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) == len(graph.modules) > 100


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in OF_NAMED_TUPLES


def trespasses(sources):
    """Where one package uses a private member that only others define. ``sources`` maps paths to their text."""
    defined, used = set(), []
    for path, text in sources.items():
        package = path.split("/")[0]
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.ClassDef):
                members = [
                    one for statement in node.body for one in (statement, *ast.iter_child_nodes(statement))
                ]
                defined |= {(package, getattr(one, "name", getattr(one, "id", ""))) for one in members}
            elif isinstance(node, ast.Attribute) and is_private(node.attr):
                if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
                    defined.add((package, node.attr))
                used.append((path, package, node.attr, ast.unparse(node.value) in ("self", "cls", "super()")))
            elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("ppmpy"):
                yield from (f"{path}: {one.name}" for one in node.names if is_private(one.name))
    for path, package, name, of_self in used:
        others = {owner for owner, member in defined if member == name} - {package}
        # The compiler's cache must reach into numba, and does without where that fails.
        if (package, name) not in defined and (others or of_self or not path.startswith("runtime/jit/")):
            yield f"{path}: {name}"


def test_no_package_uses_the_private_members_of_another():
    folder = ROOT / "ppmpy"
    assert not list(
        trespasses({str(path.relative_to(folder)): path.read_text() for path in folder.rglob("*.py")})
    )


def test_a_trespass_is_found():
    sources = {
        "a/x.py": "class A:\n def _f(self): self._n = 1",
        "a/y.py": "A()._f()",
        "b/z.py": "from ppmpy.a.x import _g\nA()._n\nclass B(A):\n def h(self): self._f()",
    }
    assert sorted(trespasses(sources)) == ["b/z.py: _f", "b/z.py: _g", "b/z.py: _n"]
