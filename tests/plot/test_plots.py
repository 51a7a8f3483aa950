import numpy as np
import pytest
from matplotlib.figure import Figure

import paulitrain as pt
from oracles import assert_close

OSCILLATOR = pt.SturmLiouville(q=np.square, interval=(-30, 30))


def test_states_sit_on_their_levels_over_the_potential():
    ax = Figure().subplots()
    assert pt.solve(OSCILLATOR, 40, 3).plot(ax) is ax
    curves = {line.get_label(): line.get_data() for line in ax.lines}
    x, potential = curves["q / w"]
    assert_close(potential[np.abs(x) < 2], x[np.abs(x) < 2] ** 2, 1e-12)
    x, ground = curves["0: 1"]
    assert np.abs(x).max() < 10
    assert_close((ground - 1) / (ground.max() - 1), np.exp(-x * x / 2), 1e-4)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_densities(dimensions):
    ax = pt.solve_separable([OSCILLATOR] * dimensions, 20, 2).plot(Figure().subplots(), levels=-2)
    assert ax.images[0].get_array().max() == pytest.approx(np.pi ** (-dimensions / 2), rel=1e-3)


def test_convergence_has_a_point_for_each_stage():
    spectrum = pt.solve(pt.SturmLiouville(interval=(0, 1)), 8, method="ite")
    distances = spectrum.plot(kind="convergence").lines[0].get_ydata()
    assert len(distances) == len(spectrum.history)
    assert np.all(np.diff(distances) < 0)
    with pytest.raises(ValueError, match="kind"):
        spectrum.plot(kind="bars")


def test_a_singular_well_leaves_the_levels_visible():
    spectrum = pt.solve(pt.SturmLiouville(q=lambda x: -1 / x, interval=(0, 100)), 30, 3)
    low, high = spectrum.plot().get_ylim()
    assert -1 < low < spectrum.values[0] < spectrum.values[-1] < high < 0.2


def test_a_plot_says_when_it_leaves_levels_out():
    spectrum = pt.solve(pt.SturmLiouville(interval=(0, 1)), 20, 10)
    assert spectrum.plot().get_title("right") == "8 of 10 levels"
    assert spectrum.plot(levels=range(10)).get_title("right") == ""


@pytest.mark.parametrize(("count", "panels"), [(2, 2), (3, 6)])
def test_signed_maps_and_slices(count, panels):
    spectrum = pt.solve(pt.EllipticProblem(box=[(0, 2), *[(0, 1)] * (count - 1)]), k=2)
    tiles = spectrum.plot(Figure().subplots()).child_axes
    image = tiles[panels // 2].images[0].get_array()
    assert len(tiles) == panels
    assert (image[120, 60], image[120, 180]) == pytest.approx((image.max(), -image.max()), 1e-2)
    assert len(spectrum.plot(kind="convergence").lines[0].get_ydata()) == len(spectrum.history)
