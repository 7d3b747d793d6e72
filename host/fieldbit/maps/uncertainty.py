"""The uncertainty layer, which the pictures and the page show on the same scale."""

import numpy as np

from fieldbit.maps.fuse import FieldMap
from fieldbit_codegen.model.base import Array


def uncertainty_layer(field_map: FieldMap) -> tuple[Array, float]:
    """Return each cell's standard error, and the value for the top of the colour scale.

    The top is the field's standard deviation. For a model with site effects it is the largest
    error within the outline, unless that is 0.
    """
    model = field_map.source.model
    errors = np.sqrt(field_map.estimate.risk)
    if model.site_effects and (largest := errors[field_map.cells.inside].max(initial=0)):
        return errors, largest
    return errors, model.variance**0.5
