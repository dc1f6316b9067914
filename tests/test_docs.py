"""The examples in the README and the docs run, each page as one script."""

import re
from pathlib import Path

import pytest

import jaxchebtuck as ct

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text("utf-8") for name, path in PAGES.items()}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PAGES if "```python" in TEXTS[name]])
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(re.findall(r"```python\n(.*?)```", TEXTS[name], re.DOTALL))
    assert "jaxchebtuck as ct" in code
    exec(compile(code, name, "exec", dont_inherit=True), {"__name__": "__main__"})


def test_links_lead_to_files():
    for name, path in PAGES.items():
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", TEXTS[name]):
            assert (path.parent / target).exists(), f"{name}: {target}"


def test_the_api_page_lists_every_public_name():
    for module in (ct, ct.tensor, ct.rs, ct.plot, ct.units):
        for name in module.__all__:
            assert re.search(rf"[`.]{name}\b", TEXTS["api.md"]), name
