"""How well a shape predicts whole lightcurves that it was not fitted to.

python benchmarks/lightcurves.py FILE [--folds 4] [--set key=value]... [--picture FILE.png]
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np

from streamproc.calibration.calibrator import Calibrator
from streamproc.config.load import load_config
from streamproc.datasets.sources import open_data_set
from streamproc.models.occlusion.lightcurve import Lightcurve
from streamproc.projection.cpu import CpuBackend


def left_out_curves(source, config, folds):
    """(hours, measured, predicted) of each curve, both in units of their own mean."""
    calibrate, curves, results = Calibrator(config.calibration), defaultdict(list), {}
    for frame in open_data_set(source, config.source):
        if frame.kind == "frame":
            curves[frame.meta["curve"]].append(calibrate(frame))
    for fold in range(folds):
        model, left_out = Lightcurve(config, CpuBackend(), rolling=False), list(curves)[fold::folds]
        for view in (view for curve, views in curves.items() if curve not in left_out for view in views):
            model.add(view, 1.0)
        model.finish(lambda _: None)
        for curve in left_out:
            pairs = np.array([(view.radiance.item(), model.predict(view).item()) for view in curves[curve]])
            hours = np.array([view.time_ns - curves[curve][0].time_ns for view in curves[curve]]) / 3600e9
            results[curve] = (hours, *(pairs / pairs.mean(axis=0)).T)
    return [results[curve] for curve in curves]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def draw(curves, errors, picture):
    from matplotlib.figure import Figure

    figure, order = Figure(figsize=(11, 3), layout="constrained"), np.argsort(errors)
    shown = {"Best": order[0], "Median": order[len(order) // 2], "Worst": order[-1]}
    for axes, (title, index) in zip(figure.subplots(1, 3), shown.items(), strict=True):
        hours, measured, predicted = curves[index]
        axes.plot(hours, measured, ".", color="0.5", label="measured")
        axes.plot(hours, predicted, "x", markersize=3, color="C3", label="predicted")
        axes.set(title=f"{title}: curve {index + 1}, RMS {errors[index]:.1%}", xlabel="hours")
    figure.axes[0].set_ylabel("intensity over its mean")
    figure.axes[0].legend()
    figure.savefig(picture, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("--folds", type=int, default=4)
    parser.add_argument("--set", action="append", default=[], metavar="key=value")
    parser.add_argument("--picture", type=Path)
    arguments = parser.parse_args()
    curves = left_out_curves(arguments.source, load_config("lightcurve", arguments.set), arguments.folds)
    _, measured, predicted = (np.concatenate(each) for each in zip(*curves, strict=True))
    errors = [rms(a - b) for _, a, b in curves]
    print(f"{len(curves)} curves, {len(measured)} points")
    print(f"Left-out RMS error: {rms(measured - predicted):.2%}; of a constant: {rms(measured - 1):.2%}")
    print(f"by curve: best {min(errors):.2%}, median {np.median(errors):.2%}, worst {max(errors):.2%}")
    if arguments.picture:
        draw(curves, errors, arguments.picture)


if __name__ == "__main__":
    main()
