"""Running a pipeline on data: a whole log, a batch of logs, or live."""
