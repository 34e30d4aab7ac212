"""Run the benchmarks and print Markdown tables: python benchmarks/run.py [SECTION ...]. Keep the machine idle."""

import argparse
import importlib

import harness

SECTIONS = {
    **dict.fromkeys(("agreement", "batch", "long", "live", "untraceable", "first"), "versus"),
    **dict.fromkeys(("large", "huge"), "sizes"),
    **dict.fromkeys(("paper", "scaling", "logs", "tables", "plugin"), "scale"),
    **dict.fromkeys(("bending", "choosing", "robust"), "estimators"),
    **dict.fromkeys(("recorded", "headings"), "recorded"),
    "navigation": "navigation",
    "particles": "particles",
    "continuous": "continuous",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--avx2", action="store_true", help="keep all contenders from using AVX-512")
    options = parser.parse_args()
    chosen = options.sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown section {sorted(unknown)}; choose from {', '.join(SECTIONS)}")
    if options.avx2:
        harness.narrow_to_avx2()
    harness.pin()
    for section in chosen:
        getattr(importlib.import_module(SECTIONS[section]), section)()
