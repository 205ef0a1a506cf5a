"""Tables of a million rows: the whole reader, over `pandas.read_csv` on the same file."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import figure, heading, run, timed

from sparsense.datasets import read_gauges, read_scan

ROWS = 1_000_000


def tables():
    heading("A million rows")
    rng = np.random.default_rng(0)
    places = pd.DataFrame({"station": [f"S{i}" for i in range(400)], "lon": rng.uniform(5, 9, 400).round(4)})
    places["lat"] = rng.uniform(50, 54, 400).round(4)

    def rain(*shape):
        return (rng.exponential(1, shape) * (rng.random(shape) < 0.2)).round(1)

    times = pd.date_range("2005-01-01", periods=ROWS, freq="10min", name="time")
    long = places.merge(pd.DataFrame(times[: ROWS // 400]), "cross").assign(rain=rain(ROWS))
    wide = pd.DataFrame(rain(ROWS, 8), times, places.station[:8]).reset_index()
    scope = pd.DataFrame({"time (us)": np.arange(ROWS) / 100, "CH1": rng.standard_normal(ROWS).round(5)})
    with tempfile.TemporaryDirectory() as folder:
        file, stations = Path(folder, "a.csv"), Path(folder, "s.csv")
        places.to_csv(stations, index=False)
        for name, table, reader, style in (
            ("long rain table", long, read_gauges, {}),
            ("the same with semicolons and decimal commas", long, read_gauges, {"sep": ";", "decimal": ","}),
            ("wide rain table", wide, partial(read_gauges, stations=stations), {}),
            ("oscilloscope export", scope, read_scan, {}),
        ):
            table.to_csv(file, index=False, **style)
            calls = partial(reader, file), partial(pd.read_csv, file, **style)
            ours, peer = np.min([[timed(call)[1] for call in calls] for _ in range(9)], axis=0)
            figure(f"{name}, {ours:.2f} s", ours / peer, "<=", 2)


if __name__ == "__main__":
    run(tables)
