"""Run the benchmarks and print Markdown tables: python benchmarks/run.py [SECTION ...]. Keep the machine idle."""

import argparse
import importlib

import harness

SECTIONS = {
    "summary": "summary",
    **dict.fromkeys(("agreement", "batch", "long", "live", "untraceable", "first"), "versus"),
    **dict.fromkeys(("large", "batches", "huge"), "sizes"),
    **dict.fromkeys(("paper", "scaling", "logs", "tables", "plugin"), "scale"),
    **dict.fromkeys(("bending", "choosing", "frequency", "robust", "lorenz96"), "estimators"),
    **dict.fromkeys(("recorded", "headings"), "recorded"),
    "inexact": "inexact",
    **dict.fromkeys(("distributions", "gnss"), "outliers"),
    "navigation": "navigation",
    **dict.fromkeys(("particles", "tempered"), "particles"),
    "continuous": "continuous",
    **dict.fromkeys(("gradients", "fits", "estimates"), "fitting"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--avx2", action="store_true", help="keep all contenders from using AVX-512")
    parser.add_argument("--only", default="", metavar="WORDS", help='the rows with these words, such as "dense 40 F4"')
    parser.add_argument("--pause", type=float, default=0.0, metavar="SECONDS", help="time one call after so long idle")
    options = parser.parse_args()
    harness.ONLY, harness.PAUSE = options.only.lower().split(), options.pause
    chosen = options.sections or [name for name in SECTIONS if name != "summary"]
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown section {sorted(unknown)}; choose from {', '.join(SECTIONS)}")
    if options.avx2:
        harness.narrow_to_avx2()
    harness.pin()
    for section in chosen:
        getattr(importlib.import_module(SECTIONS[section]), section)()
