"""Run the command line as ``python -m probe_estimation``."""

from probe_estimation.cli import main

if __name__ == "__main__":
    main()
