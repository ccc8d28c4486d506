"""The nucleus problem in Spatial Model Editor. Prints the CPU time and the curves of a solver on a shape."""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import sme

sys.path.insert(0, str(Path(__file__).parents[1]))
import nucleus_problem as problem

MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
HOMES = {"cytosol": problem.CYTOSOL, "nucleus": problem.NUCLEUS}


def listed(name, items, prefix=""):
    return f"<{prefix}listOf{name}>{''.join(items)}</{prefix}listOf{name}>"


def unit(name, kind, exponent, scale):
    body = listed("Units", [f'<unit kind="{kind}" exponent="{exponent}" scale="{scale}" multiplier="1"/>'])
    return f'<unitDefinition id="{name}">{body}</unitDefinition>'


def reaction(name, home, reactant, products, constant, factor):
    sides = [
        [f'<speciesReference species="{one}" stoichiometry="1" constant="true"/>' for one in side]
        for side in ([reactant], products)
    ]
    law = MATH.format(f"<apply><times/><cn>{constant}</cn>{factor}</apply>")
    return (
        f'<reaction id="{name}" name="{name}" reversible="true" compartment="{home}" spatial:isLocal="true">'
        f"{listed('Reactants', sides[0])}{listed('Products', sides[1]) * bool(products)}"
        f"<kineticLaw>{law}</kineticLaw></reaction>"
    )


def geometry(image):
    count = len(image)
    axes = [
        f'<spatial:coordinateComponent spatial:id="{axis}Coord" spatial:type="cartesian{axis.upper()}">'
        f'<spatial:boundaryMin spatial:id="{axis}Min" spatial:value="0"/>'
        f'<spatial:boundaryMax spatial:id="{axis}Max" spatial:value="{count * problem.VOXEL}"/>'
        "</spatial:coordinateComponent>"
        for axis in "xyz"
    ]
    kinds = [f'<spatial:domainType spatial:id="{one}_type" spatial:spatialDimensions="3"/>' for one in HOMES]
    domains = [
        f'<spatial:domain spatial:id="{one}_domain" spatial:domainType="{one}_type"/>' for one in HOMES
    ]
    volumes = [
        f'<spatial:sampledVolume spatial:id="{one}_volume" spatial:domainType="{one}_type" '
        f'spatial:sampledValue="{label}"/>'
        for one, label in HOMES.items()
    ]
    definition = (
        '<spatial:sampledFieldGeometry spatial:id="geometry" spatial:isActive="true" spatial:sampledField="image">'
        f"{listed('SampledVolumes', volumes, 'spatial:')}</spatial:sampledFieldGeometry>"
    )
    field = (
        '<spatial:sampledField spatial:id="image" spatial:dataType="uint8" spatial:interpolationType="nearestNeighbor" '
        + " ".join(f'spatial:numSamples{axis}="{count}"' for axis in (1, 2, 3))
        + f' spatial:compression="uncompressed" spatial:samplesLength="{image.size}">'
        + " ".join(map(str, image.ravel()))
        + "</spatial:sampledField>"
    )
    parts = {
        "CoordinateComponents": axes,
        "DomainTypes": kinds,
        "Domains": domains,
        "GeometryDefinitions": [definition],
        "SampledFields": [field],
    }
    body = "".join(listed(name, items, "spatial:") for name, items in parts.items())
    return f'<spatial:geometry spatial:coordinateSystem="cartesian">{body}</spatial:geometry>'


def document(image):
    units = [
        unit("amount", "mole", 1, -21),
        unit("span", "second", 1, 0),
        unit("um", "metre", 1, -6),
        unit("um3", "metre", 3, -6),
    ]
    compartments = [
        f'<compartment id="{one}" name="{one}" spatialDimensions="3" constant="true"><spatial:compartmentMapping '
        f'spatial:id="{one}_mapping" spatial:domainType="{one}_type" spatial:unitSize="1"/></compartment>'
        for one in HOMES
    ]
    compartments.append('<compartment id="cytosol_nucleus_membrane" spatialDimensions="2" constant="true"/>')
    species = [
        f'<species id="in_{one}" name="in_{one}" compartment="{one}" initialConcentration="{int(one == "nucleus")}" '
        'hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false" spatial:isSpatial="true"/>'
        for one in HOMES
    ]
    parameters = [
        f'<parameter id="d_{one}" value="{problem.DIFFUSIVITY}" constant="true">'
        f'<spatial:diffusionCoefficient spatial:variable="in_{one}" spatial:type="isotropic"/></parameter>'
        for one in HOMES
    ]
    difference = "<apply><minus/><ci>in_nucleus</ci><ci>in_cytosol</ci></apply>"
    reactions = [
        reaction(
            "export",
            "cytosol_nucleus_membrane",
            "in_nucleus",
            ["in_cytosol"],
            problem.PERMEABILITY,
            difference,
        ),
        reaction("decay", "cytosol", "in_cytosol", [], problem.DECAY, "<ci>in_cytosol</ci>"),
    ]
    parts = {
        "UnitDefinitions": units,
        "Compartments": compartments,
        "Species": species,
        "Parameters": parameters,
        "Reactions": reactions,
    }
    return (
        '<?xml version="1.0" encoding="UTF-8"?><sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" '
        'xmlns:spatial="http://www.sbml.org/sbml/level3/version1/spatial/version1" level="3" version="2" '
        'spatial:required="true"><model id="nucleus_export" substanceUnits="amount" extentUnits="amount" '
        'timeUnits="span" lengthUnits="um" volumeUnits="um3">'
        f"{''.join(listed(*part) for part in parts.items())}{geometry(image)}</model></sbml>"
    )


def solve(solver, shape):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "model.xml").write_text(document(problem.labels(shape)))
        model = sme.open_sbml_file(str(path))
    settings = model.simulation_settings
    # Pixel is bound by stability, so Euler's steps, which it holds to that limit, are its cheapest.
    settings.options.pixel.integrator = sme.PixelIntegratorType.RK101
    settings.options.dune.max_threads, settings.options.dune.dt = 1, problem.END / problem.ROWS
    began = time.process_time()
    results = model.simulate(
        problem.END,
        problem.END / problem.ROWS,
        simulator_type=getattr(sme.SimulatorType, solver),
        n_threads=1,
        settings=settings,
    )
    seconds = time.process_time() - began
    curves = [
        [float(np.sum(one.species_concentration[f"in_{home}"])) * problem.VOXEL**3 for one in results]
        for home in HOMES
    ]
    return {"seconds": seconds, "curves": curves}


if __name__ == "__main__":
    print(json.dumps(solve(*sys.argv[1:])))
