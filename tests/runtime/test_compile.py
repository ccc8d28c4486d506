import pytest

from tests.support import launch

SCRIPT = """
import sys
from ppmpy.runtime.jit import jit
from callee import inner

def scaled(factor):
    return jit(lambda x: factor * inner(x))

double, triple = scaled(2), scaled(3)
sys.stdout.write(f"{double(1)} {triple(1)} compiled={len(double.stats.cache_misses)}\\n")
"""


def run(folder, offset, cache, ranks=None):
    (folder / "callee.py").write_text(
        f"from ppmpy.runtime.jit.compile import jit\ninner = jit(lambda x: x + {offset})"
    )
    (folder / "main.py").write_text(SCRIPT)
    return sorted(
        launch("-B", folder / "main.py", ranks=ranks, env={"PPMPY_CACHE": str(cache)}).stdout.splitlines()
    )


def test_one_rank_compiles_and_changes_to_a_callee_are_seen(tmp_path):
    cache = tmp_path / "cache"
    assert run(tmp_path, 1, cache, ranks=4) == ["4 6 compiled=0"] * 3 + ["4 6 compiled=1"]
    assert run(tmp_path, 10, cache) == ["22 33 compiled=1"]
    for entry in cache.glob("kernels/*.bin"):
        entry.write_bytes(entry.read_bytes()[:-9])
    assert run(tmp_path, 1, cache) == ["4 6 compiled=1"]


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path, 1, tmp_path / "file" / "cache", ranks=2) == ["4 6 compiled=1"] * 2


def test_a_function_from_a_module_that_cannot_be_imported_loads_again(tmp_path):
    (tmp_path / "script.py").write_text(
        "import numpy\nfrom ppmpy.runtime.jit.compile import jit\nprint(jit(lambda n: numpy.ones(n))(2))"
    )
    for _ in range(2):
        words = "-c", "import runpy; runpy.run_path('script.py', run_name='nowhere')"
        assert launch(*words, cwd=tmp_path, env={"PPMPY_CACHE": str(tmp_path)}).stdout == "[1. 1.]\n"


EDITED = """
from numba import types
from numba.extending import intrinsic
from ppmpy.runtime.jit import jit

@intrinsic
def offset(typing):
    return types.int64(), lambda context, *rest: context.get_constant(types.int64, {offset})

inner = jit(lambda x: x + offset())
"""

BROKEN = """
import sys
import numba
from numba.core import compiler, dispatcher
{before}
from ppmpy.runtime.jit import jit
import callee
{after}
outer = jit(lambda x: 2 * callee.inner(x))
try:
    jit(lambda x: x.no_such_member)(1)
except numba.TypingError as error:
    assert "no_such_member" in str(error)
    sys.stdout.write(f"{{outer(1)}} {{jit(lambda x: -x)(1)}}\\n")
"""

#: Code that changes numba before ppmpy is imported, and after the callee is made.
CHANGES = {
    "an import fails": (
        "import builtins\nplain = builtins.__import__\n"
        "def moved(name, scope=None, *rest, **options):\n"
        "    ours = (scope or {}).get('__name__', '').startswith('ppmpy')\n"
        "    return plain(name + '_gone' * (ours and name.startswith('numba.core')), scope, *rest, **options)\n"
        "builtins.__import__ = moved",
        "",
    ),
    "the cache has another name": (
        "import inspect, textwrap\n"
        "for name in ('__init__', 'compile'):\n"
        "    source = textwrap.dedent(inspect.getsource(getattr(dispatcher.Dispatcher, name)))\n"
        "    exec(source.replace('self._cache.', 'self._store.').replace('self._cache ', 'self._store '),"
        " vars(dispatcher))\n"
        "    setattr(dispatcher.Dispatcher, name, vars(dispatcher).pop(name))",
        "",
    ),
    "the cache is not asked": (
        "from numba.core.caching import NullCache\n"
        "dispatcher.Dispatcher._cache = property(lambda self: NullCache(), lambda self, cache: None)",
        "",
    ),
    "numba passes another argument": (
        "",
        "cache = type(callee.inner._cache)\nload = cache.load_overload\n"
        "cache.load_overload = lambda self, *arguments: load(self, *arguments, flags=0)",
    ),
    "loading has another signature": ("compiler.CompileResult._rebuild = lambda context: None", ""),
    "saving has gone": ("del compiler.CompileResult._reduce", ""),
    "an intrinsic hides its code": ("", "del callee.offset.__wrapped__"),
    "a kernel hides its options": (
        "",
        "callee.inner(1)\ndel callee.inner.targetoptions",
    ),
}


def run_broken(folder, offset, before="", after="", ranks=None):
    (folder / "callee.py").write_text(EDITED.format(offset=offset))
    (folder / "main.py").write_text(BROKEN.format(before=before, after=after))
    done = launch("-B", "-Walways", folder / "main.py", ranks=ranks, env={"PPMPY_CACHE": str(folder)})
    return done.stdout.splitlines(), done.stderr.count("the kernel cache does not work")


@pytest.mark.parametrize(
    "change",
    [pytest.param(one, marks=pytest.mark.validate if k > 1 else ()) for k, one in enumerate(CHANGES)],
)
def test_a_changed_numba_costs_the_cache_alone_and_no_stale_kernel_is_loaded(tmp_path, change):
    assert run_broken(tmp_path, 1) == (["4 -1"], 0)
    for offset in (10, 20):
        assert run_broken(tmp_path, offset, *CHANGES[change]) == ([f"{2 + 2 * offset} -1"], 1)


def test_only_the_first_process_warns_of_a_lost_cache(tmp_path):
    assert run_broken(tmp_path, 1, *CHANGES["saving has gone"], ranks=2) == (["4 -1"] * 2, 1)


def test_an_entry_whose_argument_class_has_moved_is_replaced(tmp_path):
    script = "from ppmpy.runtime.jit import jit\nfrom {} import Pair\nprint(jit(lambda p: p.a)(Pair(1, 2)))"
    for name in ("old", "new"):
        module = tmp_path / f"{name}.py"
        module.write_text("import collections\nPair = collections.namedtuple('Pair', 'a b')")
        done = launch("-B", "-c", script.format(name), cwd=tmp_path, env={"PPMPY_CACHE": str(tmp_path)})
        assert (done.stdout, done.stderr) == ("1\n", "")
        module.unlink()


GLOBALS = """
import enum, sys
import numba
from numba.extending import overload
from ppmpy.runtime.jit import jit

V = int(sys.argv[1])
Kind = enum.IntEnum("Kind", {"WALL": V})
ufunc = numba.vectorize(["int64(int64)"])(lambda x: V)
helper, early = numba.njit(lambda: V), numba.njit(lambda: V)
twice = jit(lambda x: V)

def declared(): ...
overload(declared)(lambda: lambda: V)

def cell():
    return jit(lambda: helper())(), jit(lambda: early())()

print(jit(lambda: Kind.WALL.value)(), jit(lambda: ufunc(0))(), jit(lambda: declared())(), twice(1), end=" ")
if sys.argv[2:]:  # a notebook, in which a global changes after its helpers were compiled
    early(), cell()
    V = int(sys.argv[2])
print(*cell(), twice(1.0))
"""


def test_no_entry_outlives_an_edit_or_holds_a_helper_that_froze_other_globals(tmp_path):
    (tmp_path / "script.py").write_text(GLOBALS)
    notebook, clean, again = (
        launch(tmp_path / "script.py", *values, env={"PPMPY_CACHE": str(tmp_path)})
        for values in ("12", "2", "1")
    )
    assert (notebook.stdout, clean.stdout, again.stdout) == (
        "1 1 1 1 1 1 2\n",
        "2 2 2 2 2 2 2\n",
        "1 1 1 1 1 1 1\n",
    )
    assert "keeps the old value" in notebook.stderr
    assert not clean.stderr
