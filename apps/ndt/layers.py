"""A part of several solids. To each layer, the one above it is a delay line."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sparsense.operators.checks import InputError, as_count

from .imaging import layers_above
from .scan import Scan, as_velocity
from .thickness import Controls, Wall, measure_wall


def measure_layers(scan: Scan, controls: Controls, layer: int, velocities: Sequence[float]) -> list[Wall]:
    """The walls from the first solid down to `layer`, to which the `controls` apply.

    `velocities` are those of the solids under the first.
    """
    layer, speeds = as_count(layer, "layer"), np.ravel(velocities).tolist()
    if layer > 1 and (scan.separation or not scan.velocity or len(speeds) < layer - 1):
        raise InputError(
            f"layer is {layer}, which needs a pulse-echo scan and the velocity of each layer down to it; "
            "pass --velocity for the first, and --lower-velocity for each further one"
        )
    walls, declip = [], len(scan.shape) == 1
    for number, speed in enumerate(speeds[: layer - 1], 1):
        walls.append(wall := measure_wall(scan, Controls(controls.delay, None, None, None, None), declip))
        bottom = (wall.part.origin + wall.part.trip) * wall.period
        if np.isnan(bottom).all():
            raise InputError(
                f"layer {number} shows no back wall, so nothing is seen under it; pass --layer 1"
            )
        gate = np.nanmin(bottom) - wall.period, np.nanmax(bottom) + wall.period
        scan = replace(
            scan,
            mode="immersion",
            velocity=as_velocity(speed, "a lower velocity"),
            couplant=wall.velocity or np.nan,
            interface=gate,
            entry=float(np.median(wall.part.origin)) * wall.period,
            above=tuple(layers_above(wall)),
        )
    return [*walls, measure_wall(scan, controls, declip)]
