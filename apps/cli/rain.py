"""`sparsense rain`."""

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from .batch import run
from .job import (
    NETCDF,
    PICTURES,
    Job,
    Jobs,
    Missing,
    Output,
    Page,
    Report,
    Scheduler,
    Sheet,
    Strict,
    Target,
    TimeColumn,
    in_units,
    units_option,
    usual_targets,
    write_scene,
)

GEOJSON = (".geojson", ".json")


def rain(
    files: Annotated[
        list[Path],
        typer.Argument(
            help="netCDF, a long or wide table, or a weather service's files, zips or their folder."
        ),
    ],
    output: Output = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="OUT.png", help="Draw the result (.png, .pdf, .svg), or animate it (.gif)."),
    ] = None,
    table: Annotated[
        Path | None, typer.Option("--csv", "--table", metavar="OUT.csv", help="Write the table of tracks.")
    ] = None,
    geojson: Annotated[
        Path | None, typer.Option(metavar="OUT.geojson", help="Write the tracks for a map.")
    ] = None,
    stations: Annotated[
        Path | None, typer.Option(metavar="STATIONS.csv", help="A table of station, lon, lat.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="From when, in UTC, as 2024-01-31T13:00.")
    ] = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help="Until when.")] = None,
    resample: Annotated[str | None, typer.Option(metavar="STEP", help="Sum to a longer step, as 1h.")] = None,
    max_speed: Annotated[
        str, typer.Option(metavar="SPEED", help="The fastest motion to try, in m/s or with km/h.")
    ] = "150km/h",
    threshold: Annotated[float, typer.Option(metavar="MM", help="The least rain in a step.")] = 0.05,
    weighted: Annotated[
        bool, typer.Option("--weighted", help="Let heavy rain count more than light rain.")
    ] = False,
    day_first: Annotated[
        bool | None, typer.Option("--day-first/--month-first", help="For dates such as 01/02/2024.")
    ] = None,
    variable: Annotated[
        str | None,
        typer.Option(
            "--variable", "--value-column", metavar="NAME", help="The variable or column with the rain."
        ),
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    strict: Strict = False,
    units: Annotated[str | None, units_option("the rain, as in or mm/h")] = None,
    missing: Missing = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="Of stamps that name none, as UTC+2 or Europe/Berlin.")
    ] = None,
    sheet: Sheet = None,
    time_column: TimeColumn = None,
    station_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The table's column that names the station.")
    ] = None,
    crs: Annotated[
        str | None, typer.Option(help="The coordinate system of stations that have x and y, as EPSG:25832.")
    ] = None,
    nowcast: Annotated[
        str | None, typer.Option(metavar="PERIOD", help="Predict the rain at each gauge for so long, as 1h.")
    ] = None,
    nowcast_csv: Annotated[
        Path | None, typer.Option(metavar="OUT.csv", help="Write the nowcast's table of gauges.")
    ] = None,
    page: Page = None,
) -> None:
    """Track rain areas over scattered gauges."""
    reading = {
        "stations": stations,
        "variable": variable,
        "day_first": day_first,
        "units": units,
        "missing": missing,
        "timezone": timezone,
        "sheet": sheet,
        "time_column": time_column,
        "station_column": station_column,
        "crs": crs,
    }
    speed = in_units(max_speed, "m/s", "--max-speed")
    settings = {
        "start": start,
        "end": end,
        "resample": resample,
        "max_speed": speed,
        "threshold": threshold,
        "weighted": weighted,
        "nowcast": "1h" if nowcast is None and nowcast_csv else nowcast,
    }
    usual = usual_targets(output, plot, (".csv", *GEOJSON), page=page)
    targets = [
        *(replace(one, endings=(*PICTURES, ".gif")) if one.flag == "--plot" else one for one in usual),
        Target("--csv", table, (".csv",)),
        Target("--geojson", geojson, GEOJSON),
        Target("--nowcast-csv", nowcast_csv, (".csv",)),
    ]
    from sparsense.datasets.rain.files import is_station_file

    # Files of a weather service that each hold one station are one network.
    network = (
        files if len(files) > 1 and all(file.is_file() and is_station_file(file) for file in files) else None
    )
    files = files[:1] if network else files
    run(
        partial(_process, network, reading, settings, nowcast_csv is not None),
        files,
        targets,
        jobs,
        scheduler,
        strict,
    )


def _process(
    network: list[Path] | None,
    reading: Mapping[str, Any],
    settings: Mapping[str, Any],
    by_gauge: bool,
    file: Path,
    job: Job,
) -> Report:
    from sparsense.datasets import read_gauges
    from sparsense.datasets.formats.tables import write_table

    from .. import rain

    result = rain.track(read_gauges(network or file, **reading), **settings, progress=job.progress)

    def write_geojson(path: Path) -> None:
        path.write_text(json.dumps(rain.track_geojson(result), allow_nan=False))

    writers: dict[Any, Any] = {
        ".gif": lambda path: rain.animate(result, path, file.name),
        **dict.fromkeys(GEOJSON, write_geojson),
    }
    if by_gauge:
        writers[job.outputs["--nowcast-csv"]] = partial(write_table, rain.nowcast_table(result))
    table = partial(rain.track_table, result)
    return Report(result, rain.summary(result), lambda: rain.plot(result, file.name), writers, table=table)


def simulate(path: Path, seed: int) -> None:
    """Write gauges under moving storms: netCDF with the truth, or a long table."""
    from sparsense.datasets import simulate_rain
    from sparsense.datasets.formats.tables import write_table

    scene = simulate_rain(rng=seed)
    if path.suffix.lower() in NETCDF:
        write_scene(scene, path)
    else:
        write_table(scene.rainfall_amount.to_dataframe().reset_index(), path)
