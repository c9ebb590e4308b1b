"""The data rate of each topic and of the recording on the airglow preset, beside what `check` estimates.

python benchmarks/rates.py [--steps 260] [--seed 0] [--set KEY=VALUE]...
"""

import argparse
import logging
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from rich.progress import track

from streamproc.config.load import load_config
from streamproc.daemon.outlet import as_sent
from streamproc.daemon.rates import data_rates
from streamproc.logs import configure_logging
from streamproc.pipeline.processor import Processor
from streamproc.storage.recording.writer import Recorded, RecordingWriter
from streamproc.wire.codec import encode
from streamproc.wire.quicklook import Quicklook
from streamproc_sim.scenario import open_scenario


def size_bytes(message):
    return sum(map(len, encode(message)))


def measure(config, scenario, steps, folder):
    """Bytes a second, and the quicklook's errors over the stated uncertainty."""
    processor, sizes, errors, row_times_s = Processor(config), Counter(), [], []
    with RecordingWriter(folder / "pass.mcap") as recording:
        for message in track(scenario.messages(steps), "frames", steps * scenario.frames_per_step):
            # What the end of the pass gives up at once is no part of the steady flow.
            if message.kind == "end":
                break
            recording.write(Recorded(encode(message), 0))
            for result in processor.process(message):
                sizes[result.kind] += size_bytes(as_sent(result, config.publish))
                if result.kind == "swath":
                    small = Quicklook.of(result, result.pass_id, result.first_row)
                    sizes["quicklook"] += size_bytes(small)
                    rows, coarse = result.to_xarray(), small.to_xarray()
                    row_times_s += rows["time"].values.tolist()
                    for name in ("radiance", "temperature"):
                        error = abs(coarse[name] - rows[name]) / rows[f"{name}_uncertainty"]
                        errors.append(error.values.ravel())
        sizes["recording"] = recording.size_bytes
    # Rows come late, so their rate is taken from the pace of the last ones.
    if len(row_times_s) < 64:
        raise SystemExit("too few rows became final; give more steps")
    rows_s = len(row_times_s) * np.polyfit(np.arange(64), row_times_s[-64:], 1)[0]
    pass_s = steps * scenario.settings.detector.period_s
    rates = {
        name: size / (rows_s if name in ("swath", "quicklook") else pass_s) for name, size in sizes.items()
    }
    return rates, np.concatenate(errors)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=260)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    configure_logging(logging.WARNING)
    config = load_config("airglow", arguments.set)
    scenario = open_scenario(config, arguments.seed)
    with tempfile.TemporaryDirectory() as scratch:
        rates, errors = measure(config, scenario, arguments.steps, Path(scratch))
    detector = scenario.settings.detector
    estimates = data_rates(config, (detector.pixels,) * 2, scenario.frames_per_step, detector.period_s)
    print(f"{'kbit/s':10} {'measured':>10} {'estimated':>10}")
    for name, rate in rates.items():
        print(f"{name:10} {rate / 125:10.1f} {estimates[name] / 125:10.1f}")
    print(f"recording: {rates['recording'] * 86_400 / 1e9:.0f} GB a day")
    rms = np.sqrt(np.nanmean(errors**2))
    print(f"quicklook's error over the stated uncertainty: at most {np.nanmax(errors):.3f}, RMS {rms:.3f}")
