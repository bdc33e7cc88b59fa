"""What a notebook prints for a cell's last value is one short line."""

import psidx


def recording():
    return psidx.StochasticModel.random(nx=4, ny=40, nz=2, rng=0).simulate(5000, rng=1)


def test_a_state_space_gives_its_sizes_and_the_names_of_its_matrices():
    y, z = recording()
    names = "matrices A, B, Cy, Dy, Cz, Dz, K, CzKf, Q, R, S, Se, Sy, Gy"
    assert repr(psidx.fit(y, z, nx=4).forward) == f"psidx.StateSpace(nx=4, ny=40, nz=2, nu=0): {names}"
    assert "(nx=3, ny=40, nz=0, nu=2)" in repr(psidx.fit(y, nx=3, u=z[::-1]).forward)


def test_a_stream_gives_its_sizes_and_position():
    y, z = recording()
    stream = psidx.fit(y, z, nx=4).online()
    stream.step(y[:7])
    assert repr(stream) == "psidx.Stream(nx=4, ny=40, nz=2, nu=0, samples=7)"


def test_a_selection_gives_its_choice_and_counts():
    text = repr(psidx.select(*recording(), nx=[1, 4], horizon=5, ridge=0))
    assert "nx=4" in text and text.endswith("2 candidates scored, 0 skipped")
    assert len(text) < 300 and "\n" not in text
