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
