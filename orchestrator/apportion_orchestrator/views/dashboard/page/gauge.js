// A bar from zero to a value, between marks for its limits. The figures beside it say the same.

import { element } from "./dom.js";

export function newTrack() {
  const parts = ["other", "fill", "drawn", "reserved", "tick", "tick"].map((kind) => element("i", kind));
  const track = element("span", "track", ...parts);
  track.setAttribute("aria-hidden", true);
  return track;
}

/**
 * The scale takes in a value that is off its limits, and so shows by how much it is.
 * The value is stacked on the `other` load, and the part of it that is `drawn` is solid.
 */
export function showTrack(track, { value, min, max, reserved = 0, other = 0, drawn = null }) {
  const ends = [0, max, other + value, other + (drawn ?? 0)];
  const [low, high] = [Math.min(min ?? 0, ...ends), Math.max(...ends)];
  const percent = (at) => 100 * Math.min(Math.max((at - low) / (high - low || 1), 0), 1);
  const stretch = ({ style }, from, to) => {
    style.left = `${percent(Math.min(from, to))}%`;
    style.width = `${Math.abs(percent(to) - percent(from))}%`;
  };
  const [base, fill, solid, hatch, ...ticks] = track.children;
  stretch(base, 0, other);
  stretch(fill, other, other + value);
  stretch(solid, other, other + (drawn ?? 0));
  stretch(hatch, other + value - reserved, other + value);
  track.classList.toggle("read", drawn !== null);
  [min, max].forEach((limit, k) => {
    ticks[k].hidden = limit === null || limit === low || limit === high;
    ticks[k].style.left = `${percent(limit)}%`;
  });
}
