"""Run the benchmarks and print Markdown tables: python benchmarks/run.py [SECTION ...]. Keep the machine idle."""

import argparse
import importlib

import harness

SECTIONS = {
    **dict.fromkeys(("agreement", "batch", "long", "live", "large", "untraceable", "first"), "versus"),
    **dict.fromkeys(("paper", "scaling", "logs", "tables", "plugin", "robust"), "scale"),
    "kernels": "kernel",
    "recorded": "recorded",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; all by default")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown section {sorted(unknown)}; choose from {', '.join(SECTIONS)}")
    harness.pin()
    for section in chosen:
        getattr(importlib.import_module(SECTIONS[section]), section)()
