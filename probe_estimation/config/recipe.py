"""Earlier names, for the modules that still import them from here."""

from probe_estimation.config.base import check_size, estimator_of, origins
from probe_estimation.config.pipeline_config import PipelineConfig as Recipe

__all__ = ["Recipe", "check_size", "estimator_of", "origins"]
