import numpy as np
import pytest

from ppmpy.runtime.jit import jit
from ppmpy.runtime.jit.vectors import (
    blend,
    broadcast,
    four,
    lanes,
    load,
    prefetch,
    rounded,
    store,
    vectorised,
)
from tests.support import launch


def every_operation(values, count, out):
    prefetch(values, 10**6)
    x, y = load(values, 3), four(1.5, -2.0, 0.25, 7.0)
    store(out, 1, x + y)
    store(out, 5, x - y)
    store(out, 9, x * broadcast(0.3))
    store(out, 13, x / y)
    store(out, 17, blend(count, x, y))
    store(out, 21, rounded(values, x * broadcast(0.3)))
    x += y
    return lanes(x)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_operation_equals_its_twin(dtype):
    assert vectorised()
    values, compiled = np.random.default_rng(0).random((2, 4)).astype(dtype), jit(every_operation)
    for count in range(6):
        vector, plain = np.zeros((2, 26))
        assert compiled(values, count, vector) == every_operation(values, count, plain)
        assert np.array_equal(vector, plain)
        assert np.array_equal(vector[1:5], values.flat[3:7] + np.array([1.5, -2.0, 0.25, 7.0]))
        assert np.array_equal(vector[21:25], vector[9:13].astype(dtype))


def test_an_array_with_gaps_is_refused():
    with pytest.raises(Exception, match="contiguous"):
        jit(every_operation)(np.zeros(16)[::2], 0, np.zeros(26))


SCRIPT = """
import sys
import numpy as np
from llvmlite import ir

if sys.argv[1] == "broken":
    # As with an LLVM that refuses the vector code: the fault shows only once the module is parsed.
    select = ir.IRBuilder.select
    ir.IRBuilder.select = lambda self, mask, *rest, **options: select(
        self, ir.FormattedConstant(mask.type, "nonsense") if hasattr(mask.type, "count") else mask, *rest, **options
    )

import ppmpy as ppm
from ppmpy.geometry import Ball, sample
from ppmpy.mesh import kernels
from ppmpy.operators.lattice import strips
from ppmpy.operators.lattice.compact import CompactExchange

random, found = np.random.default_rng(0), []
operator = CompactExchange(sample(Ball((0, 0, 0), 1), spacing=0.15))
u, v, p, q = (operator.vector(random.random(len(operator.sizes))) for _ in range(4))
found += [operator.recur(u, v, 4 / operator.bound, 2.0, -1.0, 4), u.copy()]
for measure in (False, True):
    arguments = np.array([0]), np.ones(1), (1e-3, 0.1, 0.2, 0.3, 0.4, 0.5), lambda rows, out: out.fill(2)
    found += [operator.stage_sweep(1)((u, v, p, q), *arguments, measure=measure), v.copy()]
mesh, x = ppm.Mesh(ppm.Box([0] * 3, [1] * 3), 8), random.random((500, 3))
for kernel in ("m4", "linear", "quartic"):
    density = mesh.deposit(x, kernel=kernel)
    found += [density.values, density.at(x, kernel=kernel)]
np.save(sys.argv[1], np.concatenate([part.ravel() for part in found]))
print(*(len(kernel.stats.cache_misses) for kernel in (strips.sweep, kernels.transfer, kernels.classify)))
"""


@pytest.mark.validate
def test_the_twins_take_over_with_one_notice_and_have_their_own_entries_in_the_cache(tmp_path):
    def run(variant):
        done = launch("-Walways", "-c", SCRIPT, variant, cwd=tmp_path, env={"PPMPY_CACHE": str(tmp_path)})
        return done.stdout.split(), done.stderr.count("the vector code does not work")

    assert run("broken") == (["1", "1", "1"], 1)
    assert run("broken") == (["0", "0", "0"], 1)
    assert run("sound") == (["1", "1", "0"], 0)
    plain, vector = (np.load(tmp_path / f"{variant}.npy") for variant in ("broken", "sound"))
    assert plain == pytest.approx(vector, rel=1e-11, abs=1e-11)
