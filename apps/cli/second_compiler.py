"""On a first run, a second process compiles the kernels that the command needs last.

Each function here calls some on a few numbers, of the types that the command will pass.
"""

import os
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from .console import when_compiling
from .warm_up import PARTS, program


def _links() -> None:
    import numpy as np

    from sparsense.recovery.echoes.linking import link

    link(np.zeros(1, int), np.ones(1), np.ones(1), np.ones(1), reach=1, tolerance=1, max_gap=0)


def _shifts_and_faults() -> None:
    import numpy as np

    from sparsense.operators import Convolution
    from sparsense.recovery.echoes import faults, shifts

    ones, first = np.ones((2, 8)), np.zeros(1, int)
    table = shifts.tabulate(Convolution([1.0, 2.0, 1.0], 8))
    shifts.echo(table, *shifts.refine_spikes(table, ones, ones > 0, ones, 0 * ones, 4, 0.1))
    faults.fault_zones(first, first, np.ones(1), first == 0, np.zeros(2, int))


def _refit() -> None:
    import numpy as np

    from sparsense.operators import Convolution
    from sparsense.recovery.structural import columns

    ones = np.ones((2, 8))
    band, state = columns.prepare(Convolution([1.0, 2.0, 1.0], 8).band(), ones, ones, ones)
    columns.in_blocks(columns.refit, state, band, 1.0, False)


def _complex_sweep() -> None:
    import numpy as np

    from sparsense.operators import Convolution
    from sparsense.recovery.structural import columns, local, similarity, tracking

    ones, graph = np.ones((2, 8)), similarity.within_shift(8, 1)
    band, state = columns.prepare(Convolution([1j, 2, -1j], 8).band(), ones + 0j, ones, ones)
    prior = local.build_prior(state, graph, graph, None, np.ones(2, bool), False)
    kept, evidence = tracking.new_credit(state.amplitude), np.zeros_like(state.amplitude)
    local.sweep_all(band, state, prior, kept, evidence, forward=True, update=False)
    columns.in_blocks(columns.refit, state, band, 1.0, False)


def _focusing() -> None:
    import numpy as np

    from sparsense.recovery import SAFT

    SAFT((2, 4), np.ones((2, 2))).rmatvec(np.ones(8, np.complex64))


def _posteriors() -> None:
    import numpy as np

    from sparsense.recovery.bayes import priors, supports

    one, first = np.ones(1), np.zeros(1, int)
    supports.nested_posterior(one, np.arange(2), first, one)
    priors.slab_posterior(np.ones((1, 1)), one, np.zeros((1, 1)), first, 0.5, False)


def _least_squares() -> None:
    import numpy as np

    from sparsense.recovery.pursuit.normal_equations import least_squares

    first = np.zeros(1, int)
    least_squares(np.eye(1), np.eye(1), first, first, np.eye(1), 0.0)


LATER: dict[str, list[Callable[[], None]]] = {
    "seismic": [_shifts_and_faults, _links, _refit],
    "ndt": [_complex_sweep, _focusing, _links],  # the last two from the other end than the command
    "recover": [_posteriors, _least_squares],
    "demo": [
        _shifts_and_faults,
        _links,
        _complex_sweep,
        *(PARTS[name] for name in ("ndt", "ptycho", "recover")),
    ],
}
_running: list[subprocess.Popen[bytes]] = []  # one at most: the commands of a demo start none of their own


@contextmanager
def second_compiler(command: str) -> Iterator[None]:
    """If a kernel has to be compiled inside, start on the `command`'s later ones on another core.

    Whatever that process fails to do, this one does.
    """
    started: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        from sparsense.recovery.runtime import thread_count

        if command in LATER and thread_count() > 1 and not _running:
            line, quiet = program(*LATER[command]), subprocess.DEVNULL
            one_core = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
            with suppress(OSError):
                started.append(subprocess.Popen(line, stdin=quiet, stdout=quiet, stderr=quiet, env=one_core))
                _running.extend(started)

    try:
        with when_compiling(start):
            yield
    finally:
        for process in started:
            process.kill()
            process.wait()
            _running.remove(process)
