import pytest

from tests.examples.test_particle_examples import script_of
from tests.support import launch


@pytest.mark.parametrize("page", ["nbody.md", "gradient-walk.md"])
def test_the_code_in_the_manual_runs(tmp_path, page):
    script = script_of(page, tmp_path)
    assert "assert" in script.read_text()
    launch(script, ranks=2)
