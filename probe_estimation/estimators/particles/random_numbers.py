"""The particles' names for `core.random_numbers`."""

from probe_estimation.core.random_numbers import mirrored_normals, seeded, uniforms

__all__ = ["mirrored_normals", "seeded", "uniforms"]
