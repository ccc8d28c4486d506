"""Free Brownian molecules in LAMMPS: lammps_molecules.py COUNT STEPS DT. The box is periodic, with D = 1."""

import json
import sys
import time

from lammps import lammps

count, steps, dt = int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3])
program = lammps(cmdargs=["-log", "none", "-screen", "none", "-nocite"])
# No pair style, no sorting and no neighbour lists: nothing but the step.
program.commands_string(f"""
units lj
atom_style atomic
atom_modify sort 0 0
region box block 0 1 0 1 0 1
create_box 1 box
mass 1 1.0
create_atoms 1 random {count} 1 box
neighbor 0.0 nsq
neigh_modify once yes
fix 1 all brownian 1.0 1 gamma_t 1.0 rng gaussian
compute msd all msd
thermo_style custom step c_msd[4]
timestep {dt!r}
run 0 post no
""")
began = time.process_time()
program.command(f"run {steps} pre no post no")
seconds = time.process_time() - began
print(json.dumps({"ns": 1e9 * seconds / steps / count, "msd": program.extract_compute("msd", 0, 1)[3]}))
