"""The script behind `make paper`, at a small size."""

import subprocess
import sys

import pytest

from support import ROOT


@pytest.mark.slow
def test_it_draws_every_figure_that_the_manual_shows(tmp_path):
    command = [sys.executable, "-m", "bench.paper", "--models", "1", "--samples", "3000", "--out", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "eigenvalues" in done.stdout
    page = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")
    drawn = [path.name for path in tmp_path.iterdir()]
    assert len(drawn) == page.count("](figures/")
    assert all(f"](figures/{name})" in page for name in drawn)
