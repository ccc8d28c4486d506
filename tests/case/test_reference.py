"""The reference of the case file lists exactly the keys and choices of the schema."""

import re
from typing import Literal, get_args, get_origin

import pytest

from ppmpy.case import geometry, regions, schema
from ppmpy.simulation.model import processes, settings, species
from tests.support import ROOT

PAGE = (ROOT / "docs" / "case-file.md").read_text()
SECTIONS = dict(re.findall(r"^#+ (.*)\n((?:[^#\n].*\n|\n)*)", PAGE, re.MULTILINE))
TABLES = {
    "The case file": schema.Case,
    "[compartments.NAME]": geometry.CompartmentTable,
    "A closed surface": geometry.SurfaceTable,
    "An image": geometry.ImageTable,
    **{f'"{shape}"': table for shape, table in geometry.SHAPES.items()},
    "[species.NAME]": species.Species,
    "[time]": settings.TimeSettings,
    "[regions.NAME]": regions.RegionTable,
    "An ImageJ ROI": regions.RoiKeys,
    "A mask": regions.MaskKeys,
    "[[reactions]]": schema.ReactionTable,
    "[[transport]]": processes.Transport,
    "[[boundaries]]": schema.BoundaryTable,
    "[bleach]": processes.Bleach,
    "[[events]]": processes.Event,
    "[imaging]": settings.ImagingSettings,
    "[solver]": settings.SolverSettings,
    "[output]": settings.OutputSettings,
}


@pytest.mark.parametrize("title", TABLES)
def test_a_table_is_documented_key_by_key(title):
    table = TABLES[title]
    (text,) = [heading + body for heading, body in SECTIONS.items() if title in heading]
    listed = {
        key for cell in re.findall(r"^\| (`.*?) \|", text, re.MULTILINE) for key in re.findall(r"\w+", cell)
    }
    shared = {"shape", "exclude"} if geometry.CompartmentTable in table.__mro__[1:] else set()
    assert listed == set(table.known_keys()) - shared
    for field in table.model_fields.values():
        for choice in get_args(field.annotation) if get_origin(field.annotation) is Literal else ():
            assert f'"{choice}"' in text


def test_every_table_of_a_case_has_a_section():
    for key in schema.Case.known_keys():
        assert any(f"[{key}" in heading for heading in SECTIONS)
