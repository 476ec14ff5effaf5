"""Run the benchmarks: python -m benchmarks [NAME ...]"""

import os
import sys
from importlib import import_module

from matchboot.core.threads import ONE_BLAS_THREAD

MODULES = "waits pipelines kernels estimators reading learned applied studies shards driver in_r"
MODULES += " regressions contest clinical"

os.environ.update(ONE_BLAS_THREAD)


def main(names):
    modules = {name: import_module(f"benchmarks.{name}") for name in MODULES.split()}
    usual = [one for part in modules.values() for one in getattr(part, "BENCHMARKS", ())]
    others = [one for part in modules.values() for one in getattr(part, "ON_REQUEST", ())]
    every = {one.__name__: one for one in (*usual, *others)}
    if unknown := set(names) - set(every):
        sys.exit(f"There is no benchmark {min(unknown)!r}. Choose from: {', '.join(every)}.")
    for name in names or [one.__name__ for one in usual]:
        print(f"\n{name}: {every[name].__doc__}", flush=True)
        every[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
