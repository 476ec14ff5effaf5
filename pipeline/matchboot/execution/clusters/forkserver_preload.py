"""What the fork server imports, so that a worker is ready for its first task."""

import importlib

from matchboot.core.gc_pause import gc_paused

with gc_paused(for_good=True):
    for _name in ("distributed", "matchboot.execution.worker.task", "matchboot.study.replication"):
        importlib.import_module(_name)
    importlib.import_module("numba.core.registry").cpu_target.target_context.refresh()
