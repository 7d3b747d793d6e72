"""The uncertainty layer, which the pictures and the page show on the same scale."""

import numpy as np

from fieldbit.maps.fuse import FieldMap
from fieldbit_codegen.model.base import Array


def uncertainty_layer(field_map: FieldMap) -> tuple[Array, float]:
    """Return each cell's standard error, (ny, nx), and the top of the colour scale.

    The top is the field's standard deviation. A model with site effects has that deviation on its
    Gaussian scale, and the errors in the truth's units. So its top is the largest error within the
    map's outline, unless that error is 0.
    """
    model = field_map.source.model
    errors = np.sqrt(field_map.estimate.risk)
    if model.site_effects and (largest := errors[field_map.cells.inside].max(initial=0)):
        return errors, largest
    return errors, model.variance**0.5
