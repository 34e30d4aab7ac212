"""Filtering jobs described by a TOML file: a model, a prior, a pipeline and the columns of a log."""

from probe_estimation.jobs.job import Job, load_job

__all__ = ["Job", "load_job"]
