"""Write streamproc/kernel_plan.json: the kernels that the usual methods' warm-ups use, in their order.

python .ci/kernel_plan.py [PLAN]...

Run it after adding a kernel or changing the arguments of one. Without names it rewrites every plan.
"""

import json
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from streamproc import Processor, load_config
from streamproc.kernel_cache import KernelCache
from streamproc.kernel_plan import PLANS, described, plan_name

CONFIGS = [(preset, more) for preset in ("airglow", "turntable") for more in ([], ["solver.method=mlem"])]


def kernels_used(preset, overrides):
    used, load = [], KernelCache.load_overload

    def noted(cache, signature, context):
        # A kernel that only other kernels call comes with them.
        if sys._getframe(2).f_code.co_name == "_compile_for_args":
            used.append([cache.kernel_name, [described(each) for each in signature]])
        return load(cache, signature, context)

    KernelCache.load_overload = noted
    Processor(load_config(preset, [*overrides, "solver.backend=cpu"]))
    return used


def main(names):
    plans = json.loads(PLANS.read_text()) if names else {}
    for preset, overrides in CONFIGS:
        config = load_config(preset, overrides)
        if (name := plan_name(config.volume.kind, config.solver.method)) in (names or [name]):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                plans[name] = pool.submit(kernels_used, preset, overrides).result()
    lists = (
        f' "{name}": [\n  ' + ",\n  ".join(map(json.dumps, jobs)) + "\n ]" for name, jobs in plans.items()
    )
    PLANS.write_text("{\n" + ",\n".join(lists) + "\n}\n")


if __name__ == "__main__":
    main(sys.argv[1:])
