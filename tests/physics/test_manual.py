import re
from pathlib import Path

import pytest


@pytest.mark.parametrize("page", ["sequences.md", "refinement.md"])
def test_the_examples_run_and_their_assertions_hold(page):
    text = (Path(__file__).parents[2] / "docs" / page).read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    assert "assert" in code
    exec(code, {})
