"""This tree beside an earlier release, on the same inputs in one run.

    python benchmarks/against_release.py RELEASE [JOB]...

RELEASE is a folder with the release's source, or a git revision. The jobs are kaczmarz, inside, orbit and
start, and if they are named, mlem and layers. Each side runs in a process of its own, through the public API.
The two take turns, so that a machine whose speed drifts slows both alike.
"""

import os
import pickle
import subprocess
import sys
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from measuring import peak_mb
from scipy.spatial.transform import Rotation

from streamproc import End, Frame, Processor, load_config

ROOT = Path(__file__).resolve().parents[1]
# Every cycle of exact rays takes the same time, and whole runs would take two minutes more.
KACZMARZ = ["solver.method=kaczmarz", "volume.voxel=0.0005", "solver.regularization=1", "solver.max_cycles=2"]


def serve(requests, answers):
    """Runs on either side. It is sent a preset and overrides, and then steps: lists of frames' fields."""
    preset, overrides = pickle.load(requests)
    processor, answer = Processor(load_config(preset, overrides), rolling=preset is not None), None
    while True:
        pickle.dump(answer, answers)
        answers.flush()
        if not requests.peek():
            return
        step = [Frame(**fields) for fields in pickle.load(requests)]
        if preset is None:
            step.append(End(pass_id=step[0].pass_id, frames=Counter(each.sensor for each in step)))
        start = time.perf_counter(), time.process_time()
        results = [result for message in step for result in processor.process(message)]
        answer = {"s": time.perf_counter() - start[0], "cpu_s": time.process_time() - start[1]}
        answer |= {"rrse": results[0].rrse if preset else results[-1].cycles[-1].rrse, "mb": peak_mb()}


@contextmanager
def side(tree, preset, overrides, **environment):
    """A function that measures a step in this tree, once its pipeline is ready."""
    paths = os.pathsep.join(map(str, (tree, tree / "gpu", tree / "simulator")))
    environment = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"} | environment
    command, pipe = [sys.executable, __file__, "--serve"], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment) as process:

        def ask(request):
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)

        ask((preset, overrides))
        yield ask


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
    """This tree's time is the median of three runs, and the release's one lies between them."""
    runs = []
    for tree, more in ((ROOT, ()), (release, theirs), (ROOT, ()), (ROOT, ())):
        with side(tree, None, [*overrides, *more]) as measure:
            runs.append(measure([fields for step in steps for fields in step]))
    old = runs.pop(1)
    new = sorted(runs, key=lambda run: run["s"])[1]
    print(
        f"{name}: {old['s'] / new['s']:.1f}× as fast ({old['s']:.1f} s to {new['s']:.2f} s; "
        f"{old['cpu_s'] / new['cpu_s']:.1f}× by CPU time), RRSE {old['rrse']:.4f} to {new['rrse']:.4f}, "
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


def stream(name, release, overrides, count, bands, in_turns=True):
    """The steps of a simulated orbit, from the 80th on, when the window is full."""
    from streamproc_sim.scenario import open_scenario

    scenario = open_scenario(load_config("airglow"), 0)
    steps = [[fields_of(scenario.frame(band, step)) for band in bands] for step in range(count)]
    with side(release, "airglow", overrides) as theirs, side(ROOT, "airglow", overrides) as ours:
        old, new = map(theirs, steps), map(ours, steps)
        turns = list(zip(old if in_turns else list(old), new, strict=True))[80:]
    old, new = (
        {key: np.array([each[key] for each in own]) for key in own[0]} for own in zip(*turns, strict=True)
    )
    for label, percent in (("median", 50), ("99th percentile", 99)):
        (old_ms, new_ms), (old_cpu, new_cpu) = (
            [1e3 * np.percentile(each[key], percent) for each in (old, new)] for key in ("s", "cpu_s")
        )
        times = f"{old_ms:.0f} ms to {new_ms:.0f} ms; {new_cpu / old_cpu:.2f}× by CPU time"
        print(f"{name}, {label}: {new_ms / old_ms:.2f}× the time ({times})")
    print(
        f"  RRSE {old['rrse'].mean():.4f} to {new['rrse'].mean():.4f}, "
        f"{old['mb'][-1]:.0f} to {new['mb'][-1]:.0f} MB",
        flush=True,
    )


def orbit(release):
    stream("streaming MLEM, one band", release, ["solver.method=mlem"], 140, ["p12"])


def layers(release):
    # In turns, the solve's own thread would work unseen during the other side's steps.
    stream("layer model, four bands", release, [], 240, ["p12", "p14", "q", "background"], in_turns=False)


def start(release):
    """From a new process to a pipeline that is ready for the default preset, with no kernel cached."""
    seconds = {release: [], ROOT: []}
    for tree in (release, ROOT, ROOT, release):
        with TemporaryDirectory() as empty:
            start_s = time.perf_counter()
            with side(tree, "airglow", [], NUMBA_CACHE_DIR=empty):
                seconds[tree].append(time.perf_counter() - start_s)
    old_s, new_s = np.mean(seconds[release]), np.mean(seconds[ROOT])
    print(f"start with an empty cache: {new_s / old_s:.2f}× the time ({old_s:.1f} s to {new_s:.1f} s)")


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
    if sys.argv[1:] == ["--serve"]:
        answers, sys.stdout = sys.stdout.buffer, sys.stderr
        serve(sys.stdin.buffer, answers)
    elif sys.argv[1:] and set(sys.argv[2:]) <= JOBS.keys():
        main(*sys.argv[1:])
    else:
        sys.exit(__doc__)
