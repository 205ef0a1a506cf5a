"""A SEG-Y cube through the command: its memory, and what a second worker gains.

The cube is the NPRA line again and again, or a simulated one where the measured data are absent.
It needs 12 GB in the temporary folder.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from common import DATA, figure, heading, peak_megabytes, run, timed
from segyio import TraceField

from sparsense.apps.common.parallel import worker_settings
from sparsense.datasets import read_section, simulate_seismic, write_segy
from sparsense.datasets.formats.segy import find_layout
from sparsense.datasets.formats.segy_writer import _put

COMMAND = "from sparsense.apps.cli import app; app({}, standalone_mode=False)"


@contextmanager
def cube(size):
    measured = sorted(DATA.glob("seismic/*31*81*.sgy"))
    line = read_section(measured[0]) if measured else simulate_seismic(534, 1501, reflectors=60, rng=0).data
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cube.sgy")
        write_segy(line, path)
        layout = find_layout(path)
        head, records = path.read_bytes()[: layout.offset], np.array(layout.map(path))
        with path.open("wb") as stream:
            stream.write(head)
            for inline in range(-(-int(size) // records.nbytes)):
                _put(records["header"], TraceField.INLINE_3D, inline + 1, ">i4")
                stream.write(records.tobytes())
        yield path


def memory():
    heading("A cube of 1 GB to netCDF, in one process")
    with cube(1e9) as path:
        code = COMMAND.format(["seismic", str(path), "-o", str(path.with_suffix(".nc"))])
        peak, seconds = timed(lambda: peak_megabytes(code))
        figure("peak memory in MB", peak, "<", 1000)
        figure("seconds", seconds)
        figure("hours for 100 GB at this rate", seconds * 100e9 / path.stat().st_size / 3600)


def disk():
    heading("A cube of 100 MB to netCDF: room on disk, over the input's")
    with cube(1e8) as path:
        output, most = path.with_suffix(".nc"), 0
        seconds = -time.perf_counter()
        with subprocess.Popen(
            [sys.executable, "-c", COMMAND.format(["seismic", str(path), "-o", str(output)])]
        ) as run_:
            while run_.poll() is None:
                with suppress(OSError):  # files come and go
                    most = max(most, sum(f.stat().st_size for f in path.parent.rglob("*") if f != path))
                time.sleep(0.1)
        figure("the result", output.stat().st_size / path.stat().st_size)
        figure("at most, with the pieces", most / path.stat().st_size, "<=", 4)
        figure("MB a second", path.stat().st_size / 1e6 / (seconds + time.perf_counter()))


def workers():
    heading("A cube of 200 MB on a cluster of one-thread workers: the whole command, best of two")
    import dask
    from distributed import LocalCluster

    seconds = {}
    with cube(2e8) as path, dask.config.set(worker_settings(1)):
        for count in (1, 2):
            with LocalCluster(
                n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
            ) as cluster:
                arguments = [
                    "seismic",
                    str(path),
                    "-o",
                    str(path.with_suffix(".nc")),
                    "--scheduler",
                    cluster.scheduler_address,
                ]
                command, env = (
                    [sys.executable, "-c", COMMAND.format(arguments)],
                    os.environ | {"OMP_NUM_THREADS": "1"},
                )
                seconds[count] = timed(
                    lambda c=command, e=env: subprocess.run(c, env=e, check=True, capture_output=True), 2
                )[1]
            figure(f"{count} worker(s), MB a second", path.stat().st_size / 1e6 / seconds[count])
    figure("two workers over one", seconds[1] / seconds[2], ">=", 1.7)


if __name__ == "__main__":
    run(memory, disk, workers)
