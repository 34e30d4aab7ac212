"""Run the benchmarks and print Markdown tables: python benchmarks/run.py [SECTION ...]. Keep the machine idle."""

import argparse
import importlib

import harness

SECTIONS = {
    **dict.fromkeys(("agreement", "batch", "long", "live", "large", "untraceable", "first"), "versus"),
    **dict.fromkeys(("paper", "scaling", "logs", "tables", "plugin", "robust"), "scale"),
    "kernels": "kernel",
    "recorded": "recorded",
    "navigation": "navigation",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--one-call", action="store_true", help="give each contender one call a turn instead of two")
    options = parser.parse_args()
    chosen = options.sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown section {sorted(unknown)}; choose from {', '.join(SECTIONS)}")
    if options.one_call:
        harness.CALLS_A_TURN = 1
    harness.pin()
    for section in chosen:
        getattr(importlib.import_module(SECTIONS[section]), section)()
