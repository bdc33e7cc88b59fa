"""Every Python example in the manual runs, a page's in order."""

import re
import shutil
import sys

import pytest

from support import RECORDINGS, ROOT, warnings_allowed

EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if EXAMPLE.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for name in re.findall(r'psidx\.read\("(\w+\.nwb)"', text):
        if not (RECORDINGS / name).exists():
            pytest.skip("the real recordings are not here")
        shutil.copyfile(RECORDINGS / name, name)
    with warnings_allowed():
        for example in EXAMPLE.finditer(text):
            # Padded, so that a traceback gives the line of the page.
            exec(compile("\n" * text.count("\n", 0, example.start(1)) + example[1], page, "exec"), namespace)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
