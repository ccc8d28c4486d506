from importlib.resources import files

import pytest

from ppmpy import InputError
from ppmpy.case.reader import parse_setting, read_case
from ppmpy.runtime.units import convert
from tests.cases import NETWORK

TEMPLATE = (files("ppmpy.case") / "template.toml").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "text",
    [
        "10 µm^2/s",
        "10 μm²/s",
        "10 micron**2 / second",
        "10um2/s",
        "10 µm² s⁻¹",
        "10 um2 s-1",
        "1e-7 cm^2/s",
        "10",
        10,
    ],
)
def test_a_quantity_may_be_spelt_in_many_ways(text):
    assert convert(text, "um^2/s", "a diffusivity") == 10


@pytest.mark.parametrize(
    "text",
    ["1,5 um", "1 000 um", "um", "2 um**9**9**9", "2 * 3 um", "1e999 um", "2 furlongs!", True, [1], "2 s"],
)
def test_a_doubtful_quantity_is_refused(text):
    with pytest.raises(InputError):
        convert(text, "um", "a length")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_saved_on_windows_reads_like_a_clean_one(tmp_path, encoding):
    (tmp_path / "clean.toml").write_text(TEMPLATE, encoding="utf-8")
    saved = TEMPLATE.replace("um^2", "µm²").replace(" um", " µm").replace("\n", "\r\n")
    (tmp_path / "saved.toml").write_bytes(saved.encode(encoding))
    assert read_case(tmp_path / "saved.toml").describe() == read_case(tmp_path / "clean.toml").describe()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("species.gfp.difusivity=1", "species.gfp: unknown key 'difusivity'; did you mean 'diffusivity'"),
        ("solvr.spacing=1", "did you mean 'solver'"),
        ("compartments.er.sead=1", "compartments.er: unknown key 'sead'; did you mean 'seed'"),
        ("compartments.er.shape=bal", "did you mean 'ball'"),
        ("compartments.er={file='a.stl'}", 'a.stl does not say what its coordinates mean; add unit = "um"'),
        ("species.gfp.diffusivity=10 um/s", "species.gfp.diffusivity: '10 um/s' has the dimension"),
        ("species.gfp.initial=2 s", "expected a concentration"),
        ("species.gfp.initial=open('x')", "no function 'open'"),
        ("species.gfp.in=golgi", "no compartment 'golgi'"),
        ("species.gfp={}", "species.gfp.diffusivity is missing"),
        ("species={'=1+1'={diffusivity=1}}", "must start with a letter"),
        ("solver.stepper=chebychev", "did you mean 'chebyshev'"),
        ("solver.spacing=-1", "solver.spacing: must be positive"),
        ("solver.tolerance=nan", "solver.tolerance"),
        ("bleach.region=spott", "did you mean 'spot'"),
        ("time.record.1=5 s", "5 s is after the end"),
        ("regions.spot.box.lower=[0, 0]", "three values"),
        ("time.end.x=1", "cannot set"),
    ],
)
def test_a_mistake_is_named_with_its_place(setting, message):
    with pytest.raises(InputError) as caught:
        read_case(NETWORK, dict([parse_setting(setting)]))
    assert message in str(caught.value)
