// The panels of a volume: which of them say anything, and the state in time that they show.

import { limitsOf } from "./colours.js";
import { number, withUnits } from "./format.js";
import { Projection } from "./projection.js";
import { paintProfile, Slices } from "./slices.js";
import { Surface } from "./surface.js";

const find = (selector) => document.querySelector(selector);

export class Volumes {
  constructor() {
    this.slices = new Slices(find("#slices"));
    this.projection = new Projection(find("#projection"));
    this.profile = new Surface(find("#profile canvas"), "");
    this.slider = find("#state input");
    this.slider.oninput = () => this.showState();
  }

  /** Of a single layer, the map says all. Without a map, it is shown as a slice. */
  show(volume, { hasMap, hasPrior }) {
    const isFlat = volume?.shape.includes(1);
    find("#slices").hidden = !volume || (isFlat && hasMap);
    find("#projection").hidden = !volume || isFlat;
    find("#slices .foot span").textContent = hasPrior ? "The altitude profile follows an assumed prior." : "";
    this.volume = volume;
    if (!volume) return;
    const count = volume.states.length;
    find("#state").hidden = count < 2;
    if (count && this.slider.max !== String(count - 1)) {
      Object.assign(this.slider, { max: count - 1, value: Math.floor(count / 2) });
    }
    // The states lie one after another in the picture's buffer.
    const first = volume.extras["state 0"];
    this.limits =
      first && limitsOf(new Float32Array(first.buffer, first.byteOffset, count * first.length), 0);
    this.showState();
  }

  showState() {
    let { volume } = this;
    const state = volume.states[this.slider.valueAsNumber];
    if (state) {
      const { time_s: seconds, drift_x: x, drift_y: y } = state;
      const drift =
        x || y ? ` · drifted ${withUnits(`(${number(x)}, ${number(y)})`, volume.axes[2].units)}` : "";
      find("#state span").textContent = this.slider.ariaValueText = `${number(seconds, 4)} s${drift}`;
      const values = volume.extras[`state ${this.slider.value}`];
      volume = { ...volume, values, limits: this.limits, typical: volume.values };
    }
    this.slices.show(volume);
    if (!find("#projection").hidden) this.projection.show(volume);
  }

  showProfile(profile) {
    find("#profile").hidden = !profile;
    if (!profile) return;
    const [axis] = profile.axes;
    this.profile.show((surface) => {
      paintProfile(surface, axis, profile.values, { top: 2, dash: [0.3, 0.2] });
      surface.text(`${axis.name}, ${axis.units}`, 0.8, 0.9, { align: "left" });
    });
  }
}
