"""The paper's figures, from the outcome of its experiments."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spcg

from .runs import METHODS, Outcome, Trace, reached

COLOURS = {"SPCG": "C3", "IDS": "C0", "PCG": "C2", "auto": "k"}
SPECIAL = {"SPCG tuned": "C1", "SPCG CountSketch": "C4"}


def parameters(outcome: Outcome) -> plt.Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
    n, d = outcome.scale.settings[3].n, outcome.scale.d
    omegas = 2.0 ** np.arange(-4, 1)
    for label, m, style in [("$a_2$", 16 * d, "o-"), ("$a_K$", n // 2, "x--")]:
        bounds = [spcg.theory.iteration_bound(m // 2, m, d, omega) for omega in omegas]
        left.semilogx(omegas, bounds, style, base=2, label=label)
    left.set(xlabel="ω", ylabel="iterations", title="The theorem's lower bounds", ylim=(0, 3))
    left.legend()
    seconds = [reached(traces, "seconds") for traces in outcome.by_iterations.values()]
    right.bar(list(outcome.by_iterations), seconds, color="C3")
    right.set(xlabel="$a_i$", ylabel="seconds to Δt ≤ 2Δ", title=outcome.scale.settings[3].label)
    return figure


def accuracy(outcome: Outcome) -> plt.Figure:
    figure, (bars, *panels) = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
    settings = outcome.scale.settings[:4]
    runs = [outcome.traces[setting]["SPCG"] for setting in settings]
    for offset, name, errors in [
        (-0.1, "OLS", np.array([[t.ols_error for t in traces] for traces in runs])),
        (0.1, "SPCG", np.array([[t.errors[-1] for t in traces] for traces in runs])),
    ]:
        mean, spread, colour = errors.mean(axis=1), errors.std(axis=1), COLOURS.get(name, "k")
        bars.errorbar(np.arange(4) + offset, mean, spread, fmt="o", color=colour, label=name)
    bars.set_xticks(range(4), [setting.label.partition(",")[0] for setting in settings])
    bars.set(xlabel="N", ylabel="final error, mean ± s.d.", ylim=(0, None))
    bars.legend(loc="lower right")

    for ax, (name, paths) in zip(panels, outcome.paths.items(), strict=True):
        for path in paths:
            ax.plot(*path.T, color=COLOURS[name], alpha=0.25, linewidth=0.7)
        reach = np.median([np.linalg.norm(path, axis=1).max() for path in paths])
        failed = sum(np.linalg.norm(path[-1]) > 1 for path in paths)
        ax.set(xlim=(-800, 800), ylim=(-800, 800), aspect="equal")
        ax.set_title(f"{name}: median reach {reach:.0f}, {failed} fail")
        ax.set_xlabel("standard errors from OLS")
    return figure


def histories(axes: list[plt.Axes], by_method: dict[str, list[Trace]], names: list[str]) -> None:
    """The median over the runs, by iteration and by time. A finished run keeps its last value."""
    for name in names:
        traces = by_method[name]
        length = int(np.median([len(trace.errors) for trace in traces]))
        errors, seconds = (
            np.median(
                [values[np.minimum(np.arange(length), len(values) - 1)] for values in all_], 0
            )
            for all_ in ([t.errors for t in traces], [t.seconds for t in traces])
        )
        colour = SPECIAL.get(name) or COLOURS[name.split()[0]]
        style = "--" if name.endswith("from 0") else ".-" if "auto" in name else "-"
        for ax, across in zip(axes, (np.arange(1, length + 1), seconds), strict=True):
            ax.semilogy(across, errors, style, color=colour, label=name)
    level = np.median([trace.ols_error for trace in by_method[names[0]]])
    for ax, label in zip(axes, ("iteration", "seconds"), strict=True):
        ax.axhline(level, color="grey", linestyle=":", label="OLS")
        ax.set(xlabel=label, xlim=(0, None))
    axes[0].set(ylabel="Δt")


def convergence(outcome: Outcome) -> plt.Figure:
    figure, grid = plt.subplots(3, 4, figsize=(13, 8.5), layout="constrained")
    names = list(METHODS)
    for axes, (setting, by_method) in zip(grid.reshape(6, 2), outcome.traces.items(), strict=True):
        histories(axes, by_method, names)
        for ax in axes:
            ax.set_title(setting.label)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=8)
    return figure


def refinements(outcome: Outcome) -> plt.Figure:
    figure, grid = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
    setting, by_method = list(outcome.traces.items())[-1]
    for axes, name in zip(grid, SPECIAL, strict=True):
        histories(axes, by_method, ["SPCG", name, "IDS"])
        axes[0].legend()
    figure.suptitle(setting.label)
    return figure


def draw_all(outcome: Outcome, folder: Path) -> None:
    for draw in (parameters, accuracy, convergence, refinements):
        draw(outcome).savefig(folder / f"paper_{draw.__name__}.png", dpi=90)
