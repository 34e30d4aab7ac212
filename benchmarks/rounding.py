"""Check a full reproduction against the published figures, and test whether rounding explains each gap.

    probe-estimation reproduce --out paper
    python benchmarks/rounding.py paper

A gap counts as rounding only if scaling every run's start by about 1 + 1e-15 moves our own figure at
least as far. The exit status is 1 if any gap is left. Run both commands on the same code and machine.
"""

import argparse
import sys
from pathlib import Path

import attrs

import probe_estimation as pe
from probe_estimation.paper import experiments, score_tables

NUDGES = [sign * step * 2.0**-52 for step in range(1, 13) for sign in (1, -1)]  # 2e-16 to 3e-15
# The one cell of the authors' noise sweeps (github.com/Shida-Jiang/Probe_KF) that is known to miss 1e-6
# although it involves neither the IPLF nor the UKF: terrain at 1 m, EKF F1, ANEES.
NOISE_CELL = 9838.2363


@attrs.define
class Gap:
    study: str
    method: str
    score: str
    ours: float
    published: float
    moves: list[float] = attrs.Factory(list)

    @property
    def size(self):
        return self.ours / self.published - 1

    @property
    def explained(self):
        return any(abs(move) >= abs(self.size) for move in self.moves)


def nudged(system, nudge):
    """Return the system with its true start, and so every initial estimate, scaled by 1 + nudge."""

    @attrs.frozen
    class Nudged(type(system)):
        def scenario(self):
            scenario = type(system).scenario(self)
            return attrs.evolve(scenario, true_start=scenario.true_start * (1 + nudge))

    return Nudged(**attrs.asdict(system))


def figure(summary, method, score):
    return score_tables.geometric_mean(summary[score].sel(pipeline=method))


def paper_summary(folder, name):
    results = pe.load(folder / "results" / f"{name}.nc")
    if results.attrs.get("size") != "full":
        sys.exit(f"{folder} does not hold a full run. Run reproduce without --quick.")
    return pe.summarize(results)


def find_gaps(rows, terrain_noise):
    gaps = [
        Gap(f"{system}_setups", method, score, *cell)
        for method, cells in rows.items()
        for (system, score), cell in cells.items()
        if cell.differs
    ]
    cell = Gap("terrain_noise", "EKF F1", "anees", figure(terrain_noise.isel(setup=[0]), "EKF F1", "anees"), NOISE_CELL)
    return gaps + [cell] * (not abs(cell.size) <= 1e-6)


def try_nudges(gaps, workers):
    """Rerun each method that has an open gap, one nudge after another."""
    studies = experiments.studies()
    studies["terrain_noise"] = attrs.evolve(studies["terrain_noise"], setups=studies["terrain_noise"].setups[:1])
    for name, study in studies.items():
        for nudge in NUDGES:
            if not (unexplained := [gap for gap in gaps if gap.study == name and not gap.explained]):
                break
            print(f"{name}: {len(unexplained)} open, nudging by {nudge:.1e}", file=sys.stderr)
            pipelines = {gap.method: study.pipelines[gap.method] for gap in unexplained}
            rerun = attrs.evolve(study, system=nudged(study.system, nudge), pipelines=pipelines)
            summary = pe.summarize(rerun.run(keep="scores", workers=workers))
            for gap in unexplained:
                gap.moves.append(figure(summary, gap.method, gap.score) / gap.ours - 1)


def evidence(gaps, rows):
    cells = [cell for row in rows.values() for cell in row.values()]
    lines = [
        f"{sum(not cell.differs for cell in cells)} of the table's {len(cells)} values are within 1%. "
        f"Rounding accounts for {sum(gap.explained for gap in gaps)} of the {len(gaps)} gaps below.",
        "",
        "| Study | Method | Score | Gap to the paper | Largest move | Nudges tried | Rounding |",
        "| --- | --- | --- | ---: | ---: | ---: | --- |",
    ]
    for gap in sorted(gaps, key=lambda gap: gap.study):
        sizes = (f"{100 * size:+.2g}%" for size in (gap.size, max(gap.moves, key=abs)))
        place = "terrain at 1 m" if gap.study == "terrain_noise" else gap.study.replace("_", " ")
        row = (place, gap.method, experiments.SCORE_TITLES[gap.score], *sizes, str(len(gap.moves)))
        lines.append(f"| {' | '.join(row)} | {'yes' if gap.explained else '**not shown**'} |")
    return "\n".join(lines) + "\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="what reproduce wrote")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()

    rows = score_tables.rows(
        {each: paper_summary(arguments.folder, f"{each}_setups") for each in experiments.APPLICATIONS}
    )
    gaps = find_gaps(rows, paper_summary(arguments.folder, "terrain_noise"))
    try_nudges(gaps, arguments.workers)
    print(evidence(gaps, rows))
    return not all(gap.explained for gap in gaps)


if __name__ == "__main__":
    sys.exit(main())
