"""One of the benchmarks that come with LAMMPS: lammps_bench.py chain|chute STEPS START.npz [LAMMPS's flags].

On one rank it also writes the state that it starts from to START.npz.
"""

import json
import os
import sys
import time
from pathlib import Path

import lammps
import numpy as np

name, steps, start = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]).resolve()
os.chdir(Path(lammps.__file__).parent / "share" / "lammps" / "bench")
program = lammps.lammps(cmdargs=["-log", "none", "-screen", "none", "-nocite", *sys.argv[4:]])
lines = Path(f"in.{name}").read_text().splitlines()
program.commands_list([line for line in lines if not line.startswith("run")])
program.command("run 0 post no")
ranks, count = program.extract_setting("world_size"), program.get_natoms()
if ranks == 1:
    keys = ["id", "type", "x", "v", *(["omega", "rmass"] if name == "chute" else [])]
    state = {key: program.numpy.extract_atom(key)[:count].copy() for key in keys}
    state["bonds"] = program.numpy.gather_bonds()[:, 1:] if name == "chain" else []
    np.savez(start, corners=program.extract_box()[:2], **state)
began = time.perf_counter()
program.command(f"run {steps} pre no post no")
seconds = time.perf_counter() - began
kinetic = program.get_thermo("ke") / (count if name == "chute" else 1)
if program.extract_setting("world_rank") == 0:
    print(json.dumps({"ms_per_step": 1e3 * seconds / steps, "kinetic": kinetic, "ranks": ranks}))
program.close()
program.finalize()
