"""The estimator behind the ``robust`` preset: a sum of Gaussians that splits where the probes disagree."""
