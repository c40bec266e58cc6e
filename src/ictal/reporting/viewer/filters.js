// From a recording's signals to the traces of a montage, filtered as the reader has set.
import { byId, overlaps, shownSpan } from "./page.js";

// Coefficients of a second-order section: [b0, b1, b2, a1, a2].
function section(kind, hertz, rate) {
  const angle = (2 * Math.PI * hertz) / rate;
  if (kind === "high-pass") {
    // First order, as the time constant of a clinical amplifier.
    const gain = 1 / (1 + Math.tan(angle / 2));
    return [gain, -gain, 0, 1 - 2 * gain, 0];
  }
  const cosine = Math.cos(angle);
  const alpha = Math.sin(angle) / (2 * (kind === "notch" ? 12 : Math.SQRT1_2));
  const above = kind === "notch" ? [1, -2 * cosine, 1] : [(1 - cosine) / 2, 1 - cosine, (1 - cosine) / 2];
  return [...above, -2 * cosine, 1 - alpha].map((value) => value / (1 + alpha));
}

// Those that are set, and that this rate allows: [kind, hertz].
function activeFilters(rate) {
  const filters = ["high-pass", "low-pass", "notch"].flatMap((kind) =>
    byId(kind).value.split(" ").map((hertz) => [kind, Number(hertz)]),
  );
  return filters.filter(([, hertz]) => hertz > 0 && hertz < rate / 2);
}

// In place. It starts anew after each loss, from that value, so that an offset does not ring.
function runSection(values, [b0, b1, b2, a1, a2]) {
  let [x1, x2, y1, y2] = [NaN, NaN, NaN, NaN];
  for (let at = 0; at < values.length; at++) {
    const x = values[at];
    if (Number.isNaN(x1)) {
      x1 = x2 = x;
      y1 = y2 = (x * (b0 + b1 + b2)) / (1 + a1 + a2);
    }
    const y = b0 * x + b1 * x1 + b2 * x2 - a1 * y1 - a2 * y2;
    x2 = x1;
    x1 = x;
    y2 = y1;
    y1 = y;
    values[at] = y;
  }
}

function meanOfKnown(values) {
  const known = values.filter((value) => !Number.isNaN(value));
  return known.reduce((sum, value) => sum + value, 0) / known.length;
}

export const usesAverage = (recording) => byId("montage").value === "average" && recording.electrodes.length > 0;

const isOnPage = (spans = []) => spans.some(([start, end]) => overlaps({ start, end }, shownSpan()));

// Whether screening left a trace out of the score on this page. So it did an electrode, if it left out all of its pairs.
export function isScreenedOut(recording, name) {
  const scored = recording.scored.filter((channel) => channel === name || channel.split("-").includes(name));
  return scored.length > 0 && scored.every((channel) => isOnPage(recording.left_out[channel]));
}

// Each with its name and its microvolts.
export function tracesOf(recording, signals) {
  for (const [kind, hertz] of activeFilters(recording.rate)) {
    for (const values of signals) runSection(values, section(kind, hertz, recording.rate));
  }
  let traces = recording.pairs.map(([name, terms]) => {
    const values = new Float32Array(signals[0].length);
    for (const [signal, sign] of terms) signals[signal].forEach((value, at) => (values[at] += sign * value));
    return { name, values };
  });
  if (usesAverage(recording)) {
    const good = recording.electrodes.filter(([name]) => !isScreenedOut(recording, name));
    const averaged = good.length > 1 ? good : recording.electrodes;
    const average = signals[0].map((_, at) => meanOfKnown(averaged.map(([, signal]) => signals[signal][at])));
    traces = recording.electrodes.map(([name, signal]) => {
      return { name, values: signals[signal].map((value, at) => value - average[at]) };
    });
  }
  for (const { values } of byId("high-pass").value === "0" ? traces : []) {
    const offset = meanOfKnown(values);
    values.forEach((value, at) => (values[at] = value - offset));
  }
  return traces;
}
