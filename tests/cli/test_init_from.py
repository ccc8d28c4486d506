"""``ppmpy init --from``: the case that it writes runs, and guesses no length in silence."""

import tomllib

import numpy as np
import pytest
import tifffile
import trimesh

import ppmpy as ppm
from ppmpy.case.proposal import propose_case
from ppmpy.cli.main import main


def init(folder, source):
    with pytest.raises(SystemExit) as stop:
        main(["init", str(folder), "--from", str(source)])
    return stop.value.code


def test_a_surface_needs_its_unit_confirmed_and_then_runs(tmp_path, capsys):
    source = tmp_path / 'my "er".stl'
    trimesh.creation.cylinder(radius=30, height=600, sections=64).export(source)
    assert init(tmp_path / "case", source) == 0
    assert "does not state its unit, and spans 60 x 60 x 600" in capsys.readouterr().out
    case = tmp_path / "case" / "case.toml"
    with pytest.raises(ppm.InputError, match="add unit"):
        ppm.run(case)
    case.write_text(case.read_text("utf-8").replace("# unit", "unit"), "utf-8")
    results = ppm.run(case)
    assert results.summary["spacing_um"] == pytest.approx([0.0095] * 3)
    assert results.curves["gfp.total"][-1] == pytest.approx(0.51 * np.pi * 0.03**2 * 0.6, rel=0.01)


def test_an_image_has_its_labels_listed(tmp_path):
    labels = np.zeros((6, 8, 10), np.uint8)
    labels[1:5, 1:4, 1:9], labels[1:5, 5:7, 1:9] = 3, 7
    sizes = {f"PhysicalSize{axis}": 0.1 for axis in "XYZ"}
    tifffile.imwrite(tmp_path / "a.ome.tif", labels, metadata={"axes": "ZYX"} | sizes)
    text, notes = propose_case(tmp_path / "a.ome.tif", tmp_path)
    assert "#   3  96 voxels\n#   7  64 voxels" in text
    assert notes == ["the case lists the file's 2 labels; until you choose, all form one space"]
    (tmp_path / "case.toml").write_text(text.replace("# labels", "labels"), "utf-8")
    volume = ppm.run(tmp_path / "case.toml").summary["compartments"]["organelle"]["volume_um3"]
    assert volume == pytest.approx(0.096)


def test_an_image_without_a_voxel_size_gets_none(tmp_path):
    np.save(tmp_path / "a.npy", np.pad(np.ones((2, 2, 2), np.uint8), 1))
    text, (note,) = propose_case(tmp_path / "a.npy", tmp_path)
    assert tomllib.loads(text)["compartments"] == {"organelle": {"file": "a.npy"}}
    assert "give voxel" in note


def test_a_file_that_cannot_be_read_leaves_no_case(tmp_path, capsys):
    (tmp_path / "a.xyz").write_text("1 2 3")
    assert init(tmp_path / "case", tmp_path / "a.xyz") == 2
    assert "no known format" in capsys.readouterr().err
    assert not (tmp_path / "case").exists()
