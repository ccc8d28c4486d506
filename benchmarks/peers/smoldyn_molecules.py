"""Brownian molecules in Smoldyn: smoldyn_molecules.py MODEL.txt STEPS. The model has one species, a."""

import json
import sys
import time

import smoldyn

steps = int(sys.argv[2])
model = smoldyn.Simulation.fromFile(sys.argv[1], "q")
model.updateSim()
model.runTimeStep()  # the first step also sorts the molecules into their lists
began = time.process_time()
for _ in range(steps):
    model.runTimeStep()
seconds = time.process_time() - began
count = model.getMoleculeCount("a", smoldyn._smoldyn.MolecState.all)
print(json.dumps({"ns": 1e9 * seconds / steps / count, "count": count}))
