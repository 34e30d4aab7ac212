"""Write the table of a full reproduction into the manual, between <!-- table --> and <!-- /table -->.

probe-estimation reproduce --out paper
python benchmarks/paper_table.py paper docs/paper.md
"""

import argparse
import csv
import itertools
import re
import sys
from pathlib import Path

from probe_estimation.paper import experiments, score_tables
from probe_estimation.results.files import replacing


def read_rows(folder):
    rows = {}
    for name in ("frameworks", "controls"):
        for line in csv.DictReader((folder / "tables" / f"{name}.csv").read_text(encoding="utf-8").splitlines()):
            if line["size"] != "full":
                sys.exit(f"{folder} does not hold a full run. Run reproduce without --quick.")
            for score in experiments.SCORE_TITLES:
                values = (float(text) if text else None for text in (line[score], line[f"{score}_published"]))
                rows.setdefault(line["method"], {})[line["system"], score] = score_tables.Score(*values)
    return rows


def markdown(rows):
    """Write the scores that the rare failures decide, which are the ones that can differ from the paper's."""
    shown = [True, *(score in ("rmse_rms", "anees") for _, score in score_tables.COLUMNS)]
    table, caption = score_tables.ScoreTable("", rows, quick=False).markdown().split("\n\n")
    lines = ["|".join(itertools.compress(line.split("|")[1:-1], shown)) for line in table.splitlines()]
    return "".join(f"|{line}|\n" for line in lines) + f"\n{caption}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="what reproduce wrote")
    parser.add_argument("page", type=Path, help="the Markdown page to rewrite")
    arguments = parser.parse_args()

    rows, text = read_rows(arguments.folder), arguments.page.read_text(encoding="utf-8")
    if not (marked := re.search("<!-- table -->(.*)<!-- /table -->", text, re.DOTALL)):
        sys.exit(f"{arguments.page} has no <!-- table --> and <!-- /table -->, so it is left as it was.")
    section = f"\n\n{score_tables.agreement(rows)}\n\n{markdown(rows)}\n"
    with replacing(arguments.page) as draft:
        draft.write_text(text[: marked.start(1)] + section + text[marked.end(1) :], encoding="utf-8")
    print(score_tables.agreement(rows))


if __name__ == "__main__":
    main()
