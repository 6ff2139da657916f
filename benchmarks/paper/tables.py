"""Reproduces the paper's tables and figures. The full run takes about 20 minutes and 8 GB."""

import argparse
import pickle
from pathlib import Path

import harness
from harness import header, require, row

import spcg

from . import figures as paper_figures
from . import runs as paper_runs
from .runs import Outcome, reached

# Iterations and seconds in the paper's first table, for its six settings.
PUBLISHED = {
    "SPCG": [(25, 0.211), (28, 0.491), (29, 0.955), (32, 2.17), (38, 6.04), (39, 11.2)],
    "IDS": [(43, 0.412), (43, 0.731), (43, 1.61), (44, 3.51), (54, 9.15), (55, 15.8)],
    "PCG": [(44, 0.596), (39, 1.06), (42, 2.54), (40, 5.16), (51, 12.7), (51, 26.8)],
}


def print_costs(outcome: Outcome, quantity: str, unit: float, published: int | None) -> None:
    print(f"\n## Mean {quantity} to Δt ≤ 2Δ" + (f", in units of {unit:g}" if unit != 1 else ""))
    header("method", *(setting.label for setting in outcome.traces))
    for method in paper_runs.METHODS:
        if method in PUBLISHED and published is not None:
            row(f"{method}, in the paper", *(cell[published] for cell in PUBLISHED[method]))
        runs = (by_method[method] for by_method in outcome.traces.values())
        row(method, *(describe(traces, quantity, unit) for traces in runs))


def describe(traces: list[paper_runs.Trace], quantity: str, unit: float = 1.0) -> str:
    missed = sum(trace.target_index is None for trace in traces)
    return f"{reached(traces, quantity) / unit:.3g}" + (f" ({missed} missed)" if missed else "")


def print_speed_ups(outcome: Outcome) -> None:
    print("\n## The baseline's iterations and seconds, divided by SPCG's")
    header("baseline", *(setting.label for setting in outcome.traces))
    for method in ("IDS", "IDS from 0", "PCG", "PCG from 0"):
        if method in PUBLISHED:
            pairs = zip(PUBLISHED[method], PUBLISHED["SPCG"], strict=True)
            cells = (f"{a[0] / b[0]:.2f}, {a[1] / b[1]:.2f}" for a, b in pairs)
            row(f"{method}, in the paper", *cells)
        ratios = (
            [reached(t[method], q) / reached(t["SPCG"], q) for q in ("iterations", "seconds")]
            for t in outcome.traces.values()
        )
        row(method, *(f"{iterations:.2f}, {seconds:.2f}" for iterations, seconds in ratios))


def print_variants(title: str, variants: dict[object, list[paper_runs.Trace]]) -> None:
    print(f"\n## {title}")
    header("", "iterations", "GFLOP", "seconds")
    for name, runs in variants.items():
        flops = describe(runs, "flops", 1e9)
        row(name, describe(runs, "iterations"), flops, describe(runs, "seconds"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small problems and few runs")
    parser.add_argument("--runs", type=int, help="of each setting; the paper has 10")
    parser.add_argument("--redraw", action="store_true", help="use the runs saved last time")
    parser.add_argument("--out", type=Path, default=harness.RESULTS, help="folder for figures")
    args = parser.parse_args()

    spcg.show_config()
    saved = harness.RESULTS / f"paper{'-quick' * args.quick}.pickle"
    for folder in (harness.RESULTS, args.out):
        folder.mkdir(exist_ok=True, parents=True)
    if not args.redraw:
        scale = paper_runs.QUICK if args.quick else paper_runs.FULL
        scale = scale._replace(runs=args.runs or scale.runs)
        saved.write_bytes(pickle.dumps(paper_runs.run_all(scale)))
    outcome = pickle.loads(saved.read_bytes())

    print_costs(outcome, "iterations", 1.0, published=0)
    print_costs(outcome, "seconds", 1.0, published=1)
    print_costs(outcome, "flops", 1e9, published=None)
    print_speed_ups(outcome)
    print_variants("Iterations on each sketch", outcome.by_iterations)
    last = list(outcome.traces.values())[-1]
    print_variants("Refinements", {name: last[name] for name in ("SPCG", *paper_runs.REFINEMENTS)})
    paper_figures.draw_all(outcome, args.out)
    print(f"\nThe figures are in {args.out}")
    ours = [trace for by_method in outcome.traces.values() for trace in by_method["SPCG"]]
    require(all(trace.target_index is not None for trace in ours), "SPCG missed the OLS level")
