import threading

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest
import tqdm
from numpy.testing import assert_array_equal
from support import gaussian

import spcg

PLAN = spcg.Plan.paper(6000, 12)


def test_the_progress_bar_shows_the_stage_and_the_error(capsys):
    threads = set(threading.enumerate())
    fit = spcg.solve(*gaussian(), plan=PLAN, rng=0, progress=True)
    shown = capsys.readouterr().err
    assert "stage I:" in shown
    assert "stage II:" in shown
    assert f"error={fit.error_estimate:.2g}" in shown
    assert set(threading.enumerate()) <= threads


@pytest.mark.parametrize("lazy", [False, True])
def test_the_progress_bar_follows_the_rows_within_a_read(lazy, monkeypatch, capsys):
    seen, update = [], tqdm.tqdm.update
    monkeypatch.setattr(
        tqdm.tqdm, "update", lambda bar, n: (update(bar, n), seen.append((bar.n, bar.total)))
    )
    X, y = gaussian(400_000, 16)
    fit = spcg.solve(da.from_array(X, (50_000, 16)) if lazy else X, y, workers=2, progress=True)
    assert fit.passes == 1
    assert len(set(seen)) > 3
    assert seen[-1] == (400_000, 400_000)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("x", ["iterations", "flops", "time"])
def test_the_convergence_plot(x):
    fit, direct = spcg.solve(*gaussian(), plan=PLAN, rng=0), spcg.solve(*gaussian(50, 2))
    ax = spcg.plot.convergence(fit, direct, x=x)
    across, errors = ax.lines[0].get_data()
    assert (np.diff(across) > 0).all()
    assert_array_equal(errors, [step.error_estimate for step in fit.history])
    stages = [len(markers.get_offsets()) for markers in ax.collections[:2]]
    assert stages == [15, fit.n_iter - 15]
    plt.close(ax.figure)
