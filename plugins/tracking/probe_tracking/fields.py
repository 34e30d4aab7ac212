"""The checked fields that the parts of this package share."""

import math
from typing import Any

import attrs


def positive(default: float) -> Any:
    """Declare a field that holds a finite number above zero."""
    limits = [attrs.validators.gt(0.0), attrs.validators.lt(math.inf)]
    return attrs.field(default=default, converter=float, validator=limits)
