"""Import every module, and take a small airglow pass from the wire to files that are near the truth.

python .ci/small_pass.py [KEY=VALUE]...
"""

import importlib
import pkgutil
import platform
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import streamproc
from streamproc.storage.products import ProductWriter
from streamproc.wire.codec import encode
from streamproc_sim.scenario import open_scenario

SMALL = ["simulator.detector={pixels=64, raw=false, period_s=2.2}", "simulator.bands=['p12']"]

for module in pkgutil.walk_packages(streamproc.__path__, "streamproc."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)

config = streamproc.load_config("airglow", [*SMALL, *sys.argv[1:]])
scenario, processor = open_scenario(config, 0), streamproc.Processor(config)
with TemporaryDirectory() as out:
    writer = ProductWriter(Path(out), config)
    for message in scenario.messages(70):
        for result in processor.process_parts(encode(message)):
            writer.write(result)
    correlation = scenario.score(Path(out) / scenario.pass_id)["correlation"]
print(f"Python {platform.python_version()} on {platform.machine()}: correlation {correlation:.4f}")
sys.exit(0 if correlation > 0.9 else "the swath is not near the truth")
