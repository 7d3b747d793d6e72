"""The uncertainty layer, which the pictures and the page show on the same scale."""

import numpy as np

from fieldbit.maps.fuse import FieldMap
from fieldbit_codegen.model.base import Array


def uncertainty_layer(field_map: FieldMap) -> tuple[Array, float]:
    """Return each cell's standard error, (ny, nx), and the top of the colour scale.

    The top is normally the field's standard deviation. That does not suit a model with site
    effects: its errors are in the truth's units, but its variance is not. For such a model, the top
    is the largest error within the map's outline, unless that error is 0.
    """
    model = field_map.source.model
    errors = np.sqrt(field_map.estimate.risk)
    if model.site_effects:
        largest_error = errors[field_map.cells.inside].max(initial=0)
        if largest_error:
            return errors, largest_error
    return errors, model.variance**0.5
