import re
from pathlib import Path

import pyro_contagion as pc

ROOT = Path(__file__).parents[1]


def test_the_api_reference_has_an_entry_for_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    entries = re.findall(r"^::: pyro_contagion\.(\w+)$", page, re.MULTILINE)
    assert sorted(entries) == sorted(pc.__all__)


def test_the_readme_fits_a_model_that_passes_its_checks(capsys):
    found = {}
    readme = (ROOT / "README.md").read_text("utf-8")
    for block in re.findall(r"```python\n(.*?)```", readme, re.DOTALL):
        exec(block, found)
    printed = capsys.readouterr().out
    assert "agrees with" in printed
    assert "passes the predictive check" in printed
