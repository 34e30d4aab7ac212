"""Whether a model suits its log, and what to mend if it does not."""

from probe_estimation.results.diagnosis.verdict import Diagnosis, diagnose

__all__ = ["Diagnosis", "diagnose"]
