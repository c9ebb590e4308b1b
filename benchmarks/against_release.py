"""This tree beside an earlier release, on the same inputs in one run.

    python benchmarks/against_release.py RELEASE [JOB]...

RELEASE is a folder with the release's source, or a git revision. The jobs are kaczmarz, inside, orbit and
start, and if they are named, mlem and layers. Each side runs in a process of its own, through the public API.
"""

import os
import pickle
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from measuring import peak_mb
from scipy.spatial.transform import Rotation

from streamproc import End, Frame, Processor, load_config

ROOT = Path(__file__).resolve().parents[1]
# Every cycle of exact rays takes the same time, and whole runs would take two minutes more.
KACZMARZ = ["solver.method=kaczmarz", "volume.voxel=0.0005", "solver.regularization=1", "solver.max_cycles=2"]


def measure(preset, overrides, steps):
    """Runs on either side. `steps` are lists of frames' fields."""
    config = load_config(preset, overrides)
    processor, seconds, cpu_s, rrse = Processor(config, rolling=preset is not None), [], [], []
    messages = [[Frame(**fields) for fields in step] for step in steps]
    if steps and preset is None:
        frames = [frame for step in messages for frame in step]
        messages = [[*frames, End(pass_id=frames[0].pass_id, frames=Counter(each.sensor for each in frames))]]
    for step in messages:
        start = time.perf_counter(), time.process_time()
        results = [result for message in step for result in processor.process(message)]
        seconds.append(time.perf_counter() - start[0])
        cpu_s.append(time.process_time() - start[1])
        rrse.append(results[0].rrse if preset else results[-1].cycles[-1].rrse)
    return {"s": np.array(seconds), "cpu_s": np.array(cpu_s), "rrse": np.array(rrse), "mb": peak_mb()}


def run(tree, *job, **environment):
    paths = os.pathsep.join(map(str, (tree, tree / "gpu", tree / "simulator")))
    environment = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"} | environment
    command = [sys.executable, __file__, "--measure"]
    done = subprocess.run(
        command, input=pickle.dumps(job), env=environment, stdout=subprocess.PIPE, check=True
    )
    return pickle.loads(done.stdout)


def fields_of(frame):
    return frame.model_dump(exclude_unset=True, exclude={"image", "reset", "camera"}) | {
        "image": frame.image,
        "reset": frame.reset,
        "camera": frame.camera.model_dump(),
    }


def frames_of(K, views):
    common = {"pass_id": "job", "sensor": "eye", "exposure_s": 1, "calibrated": True}
    cameras = ({"model": "pinhole", "K": K, "R": R.tolist(), "position": at.tolist()} for R, at, _ in views)
    return [
        [common | {"seq": seq, "time_ns": seq * 10**9, "image": view[2], "camera": camera}]
        for seq, (view, camera) in enumerate(zip(views, cameras, strict=True))
    ]


def whole_set(name, release, overrides, steps, theirs=()):
    old, new = run(release, None, [*overrides, *theirs], steps), run(ROOT, None, overrides, steps)
    print(
        f"{name}: {old['s'][0] / new['s'][0]:.1f}× as fast ({old['s'][0]:.1f} s to {new['s'][0]:.2f} s; "
        f"{old['cpu_s'][0] / new['cpu_s'][0]:.1f}× by CPU time), "
        f"RRSE {old['rrse'][0]:.4f} to {new['rrse'][0]:.4f}, "
        f"{old['mb']:.0f} to {new['mb']:.0f} MB",
        flush=True,
    )


def kaczmarz(release):
    """The fast projector against the release's exact rays, on the Middlebury sparse rings."""
    from reflective_tables import SETS

    from streamproc.arrays import binned
    from streamproc.datasets.sources import open_data_set

    folder, exact = Path(os.environ.get("STREAMPROC_DATA", "data")) / "middlebury", ["solver.projector=exact"]
    for name, settings in SETS.items():
        if not (folder / name).is_dir():
            print(f"{name}: skipped, as it is not in {folder}; set STREAMPROC_DATA")
            continue
        messages = open_data_set(folder / name, load_config(None, settings).source)
        steps = [[fields_of(each)] for each in messages if isinstance(each, Frame)]
        whole_set(f"Kaczmarz, {name}", release, [*KACZMARZ, *settings], steps, exact)
        if name == "templeSparseRing":
            for (fields,) in steps:
                K = np.array([[0.5, 0, -0.25], [0, 0.5, -0.25], [0, 0, 1]]) @ fields["camera"]["K"]
                fields["image"], fields["camera"]["K"] = (
                    binned(fields["image"].astype("float32"), 2),
                    K.tolist(),
                )
            coarse = [*KACZMARZ, *settings, "volume.voxel=0.0007"]
            whole_set("Kaczmarz, the temple with pixels as large as voxels", release, coarse, steps, exact)


def inside(release):
    """One cycle over 100³ voxels of 2-megapixel views from inside the box, of Gaussian blobs."""
    random, K, views = np.random.default_rng(0), [[1400, 0, 799.5], [0, 1400, 599.5], [0, 0, 1]], []
    centres, sigmas = random.uniform(-0.8, 0.8, (40, 3)), random.uniform(0.015, 0.06, 40)
    y, x = (np.indices((1200, 1600)) - np.array([599.5, 799.5])[:, None, None]) / 1400
    local = (np.stack([x, y, np.ones_like(x)], axis=-1) / np.sqrt(1 + x * x + y * y)[..., None]).astype(
        "float32"
    )
    for R in Rotation.random(2, 0).as_matrix():
        at, image = -0.6 * R[2], np.zeros((1200, 1600), np.float32)
        for centre, sigma in zip(((centres - at) @ R.T).astype("float32"), sigmas.tolist(), strict=True):
            if centre[2] > 4 * sigma:
                image += sigma * np.exp(
                    np.maximum(((local @ centre) ** 2 - centre @ centre) / (2 * sigma**2), -30)
                )
        views.append((R, at, image))
    box = ["volume.lower=[-1, -1, -1]", "volume.upper=[1, 1, 1]", "volume.shape=[100, 100, 100]"]
    whole_set(
        "cameras inside the box",
        release,
        [*box, "solver.method=kaczmarz", "solver.max_cycles=1"],
        frames_of(K, views),
    )


def mlem(release):
    """The job of against_rtk.py."""
    from against_rtk import LOWER, SHAPE, VOXEL_KM, focal_px, poses, render

    box = {"lower": LOWER, "upper": LOWER + SHAPE * VOXEL_KM, "shape": SHAPE}
    K = [[focal_px(256), 0, 127.5], [0, focal_px(256), 127.5], [0, 0, 1]]
    steps = frames_of(K, [(R, at, render(R, at)) for R, at in poses()])
    whole_set(
        "MLEM, perturbed poses",
        release,
        [f"volume.{key}={each.tolist()}" for key, each in box.items()],
        steps,
    )


def stream(name, release, overrides, count, bands):
    """The steps of a simulated orbit, from the 80th on, when the window is full."""
    from streamproc_sim.scenario import open_scenario

    scenario = open_scenario(load_config("airglow"), 0)
    steps = [[fields_of(scenario.frame(band, step)) for band in bands] for step in range(count)]
    old, new = (run(tree, "airglow", overrides, steps) for tree in (release, ROOT))
    for label, percent in (("median", 50), ("99th percentile", 99)):
        (old_ms, new_ms), (old_cpu, new_cpu) = (
            [1e3 * np.percentile(each[key][80:], percent) for each in (old, new)] for key in ("s", "cpu_s")
        )
        times = f"{old_ms:.0f} ms to {new_ms:.0f} ms; {new_cpu / old_cpu:.2f}× by CPU time"
        print(f"{name}, {label}: {new_ms / old_ms:.2f}× the time ({times})")
    print(
        f"  RRSE {old['rrse'][80:].mean():.4f} to {new['rrse'][80:].mean():.4f}, "
        f"{old['mb']:.0f} to {new['mb']:.0f} MB"
    )


def orbit(release):
    stream("streaming MLEM, one band", release, ["solver.method=mlem"], 140, ["p12"])


def layers(release):
    stream("layer model, four bands", release, [], 240, ["p12", "p14", "q", "background"])


def start(release):
    """From a new process to a pipeline that is ready for the default preset, with no kernel cached."""
    seconds = []
    for tree in (release, ROOT):
        with TemporaryDirectory() as empty:
            start_s = time.perf_counter()
            run(tree, "airglow", [], [], NUMBA_CACHE_DIR=empty)
            seconds.append(time.perf_counter() - start_s)
    print(
        f"start with an empty cache: {seconds[1] / seconds[0]:.2f}× the time "
        f"({seconds[0]:.1f} s to {seconds[1]:.1f} s)"
    )


JOBS = {job.__name__: job for job in (kaczmarz, inside, orbit, start, mlem, layers)}


def main(release, *jobs):
    with TemporaryDirectory() as folder:
        if not Path(release, "streamproc").is_dir():
            archive = subprocess.run(
                ["git", "archive", release], cwd=ROOT, stdout=subprocess.PIPE, check=True
            )
            subprocess.run(["tar", "-x", "-C", release := folder], input=archive.stdout, check=True)
        for name in jobs or list(JOBS)[:4]:
            JOBS[name](Path(release).resolve())


if __name__ == "__main__":
    if sys.argv[1:] == ["--measure"]:
        answer, sys.stdout = sys.stdout.buffer, sys.stderr
        answer.write(pickle.dumps(measure(*pickle.load(sys.stdin.buffer))))
    elif sys.argv[1:] and set(sys.argv[2:]) <= JOBS.keys():
        main(*sys.argv[1:])
    else:
        sys.exit(__doc__)
