"""Merge a robot's odometry and its sightings into one log, with a row for each sighting.

Usage: python merge_robot_logs.py ODOMETRY.csv SIGHTINGS.csv MERGED.csv
"""

import sys

import pandas as pd


def merge(odometry: pd.DataFrame, sightings: pd.DataFrame) -> pd.DataFrame:
    """Join two tables on ``time_s``. A time without a sighting keeps its row, with empty cells."""
    log = odometry.merge(sightings, on="time_s", how="outer", sort=True, validate="one_to_many")
    # An odometry row describes the step that ends at it, so a sighting between two rows takes the later one.
    log[odometry.columns] = log[odometry.columns].bfill()
    return log


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    merge(pd.read_csv(sys.argv[1]), pd.read_csv(sys.argv[2])).to_csv(sys.argv[3], index=False)
