"""LAMMPS's Lennard-Jones benchmark from a given start: lammps_melt.py START.npz STEPS."""

import json
import sys
import time

import numpy as np
from lammps import lammps

start, steps = np.load(sys.argv[1]), int(sys.argv[2])
count, side = len(start["x"]), float(start["side"])
program = lammps(cmdargs=["-log", "none", "-screen", "none", "-nocite", *sys.argv[3:]])
program.commands_string(f"""
units lj
atom_style atomic
region box block 0 {side!r} 0 {side!r} 0 {side!r}
create_box 1 box
mass 1 1.0
""")
program.create_atoms(
    count, list(range(1, count + 1)), [1] * count, start["x"].ravel().tolist(), start["v"].ravel().tolist()
)
program.commands_string("""
pair_style lj/cut 2.5
pair_coeff 1 1 1.0 1.0 2.5
neighbor 0.3 bin
neigh_modify delay 0 every 20 check no
fix 1 all nve
run 0 post no
""")
first = [program.get_thermo("pe"), program.get_thermo("ke")]
began = time.perf_counter()
program.command(f"run {steps} pre no post no")
seconds = time.perf_counter() - began
energies = [*first, program.get_thermo("pe"), program.get_thermo("ke")]
if program.extract_setting("world_rank") == 0:
    ranks = program.extract_setting("world_size")
    print(json.dumps({"ms_per_step": 1e3 * seconds / steps, "energies": energies, "ranks": ranks}))
program.close()
program.finalize()
