"""What the fork server imports, so that each worker forked from it is ready for its first task."""

import importlib

from matchboot.core.gc_pause import gc_paused

with gc_paused(for_good=True):
    importlib.import_module("distributed")
    importlib.import_module("matchboot.execution.worker.task")
    importlib.import_module("matchboot.study.replication")
    importlib.import_module("matchboot.compat.numba_internals").prepare_to_load_kernels()
