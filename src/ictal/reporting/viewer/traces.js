// Draws a page of EEG as on paper: negative up, a line each second, and one gain for all channels.
import { activeFilters, tracesOf, usesAverage } from "./filters.js";
import { blank, box, byId, clock, COLOURS, isInView, label, overlaps, recordingAt, recordingsOn, shownSpan, view } from "./page.js";
import { samplesOf } from "./samples.js";

const LEFT = 92;
const TOP = 18;
const BOTTOM = 18;
const PIXELS_PER_MM = 96 / 25.4;
const SETTLING_S = 5;
const MOST_ROWS = 2.5; // that a trace may swing, so that a loose electrode does not cover all the others
let latest = 0;

export const xOf = (time) => LEFT + ((time - view.start) / view.length) * (byId("traces").clientWidth - LEFT);
export const timeAt = (x) => view.start + ((x - LEFT) / (byId("traces").clientWidth - LEFT)) * view.length;

// The traces of each recording on the page, with the time of their first sample.
async function partsInView() {
  const parts = [];
  for (const recording of recordingsOn(view.timeline)) {
    if (!overlaps({ start: recording.offset, end: recording.offset + recording.duration }, shownSpan())) continue;
    const start = Math.max(0, view.start - recording.offset - SETTLING_S);
    const end = Math.min(recording.duration, view.start + view.length - recording.offset);
    const { signals, lacking } = await samplesOf(recording, start, end);
    parts.push({ recording, lacking, start: recording.offset + start, traces: tracesOf(recording, signals) });
  }
  return parts;
}

function shade(pen, span, colour, top, height, alpha, text = "") {
  if (!overlaps(span, shownSpan())) return;
  const left = Math.max(LEFT, xOf(span.start));
  box(pen, colour, left, top, xOf(span.end) - left, height, alpha);
  label(pen, text, left + 5, top + 9, "left", alpha < 1 ? colour : "#fff");
}

function drawSpans(pen, height, events, chosen, parts) {
  const timeline = recordingsOn(view.timeline);
  const onTimeline = (recording, [start, end]) => ({ start: start + recording.offset, end: end + recording.offset });
  for (const { recording, lacking } of parts) {
    for (const { start, end } of lacking) {
      const text = "This file does not hold this EEG. Give --report a folder to get all of it.";
      shade(pen, onTimeline(recording, [start, end]), COLOURS.rejected, height / 2 - 9, 18, 1, text);
    }
  }
  for (const recording of timeline) {
    for (const span of recording.unscored) {
      shade(pen, onTimeline(recording, span), COLOURS.rejected, TOP, height - TOP - BOTTOM, 0.12, `not scored: ${span[2]}`);
    }
    for (const span of recording.seizures) {
      shade(pen, onTimeline(recording, span), COLOURS.known, height - BOTTOM - 17, 17, 0.2, "labelled seizure");
    }
  }
  const shown = events.filter((event) => event !== chosen || !view.dragged);
  for (const event of [...shown, view.dragged].filter((own) => own && isInView(own))) {
    const colour = COLOURS[event.verdict];
    shade(pen, event, colour, TOP, height - TOP - BOTTOM, 0.06);
    shade(pen, event, colour, 0, TOP, 1, `${event.number ? `Event ${event.number}` : "Marked"}: ${event.verdict}`);
    for (const x of [xOf(event.start), xOf(event.end)].filter((own) => own >= LEFT)) {
      box(pen, colour, x - 1, 0, event === chosen ? 3 : 1, height - BOTTOM);
    }
  }
}

function drawSeconds(pen, height) {
  const every = view.length > 30 ? 5 : view.length > 15 ? 2 : 1;
  for (let time = Math.ceil(view.start); time < view.start + view.length; time++) {
    box(pen, "#8a919c", xOf(time), TOP, 1, height - TOP - BOTTOM, 0.35);
    if (time % every === 0) label(pen, clock(view.timeline, time), xOf(time), height - 8, "center", "#57606a");
  }
}

// Each name's height. A chain of pairs stands a little apart from the next.
function rowsFor(names, height) {
  let row = 0;
  const rows = names.map((name, at) => {
    const continuesChain = !at || !name.includes("-") || names[at - 1].endsWith(`-${name.split("-")[0]}`);
    row += continuesChain ? 1 : 1.4;
    return row;
  });
  const spacing = (height - TOP - BOTTOM) / (row + 1);
  return { spacing, heights: new Map(names.map((name, at) => [name, TOP + rows[at] * spacing])) };
}

function drawLine(pen, values, part, y, reach) {
  const pixelsPerMicrovolt = PIXELS_PER_MM / Number(byId("gain").value);
  const first = Math.max(0, Math.ceil((view.start - part.start) * part.recording.rate));
  const left = xOf(part.start);
  const bottom = byId("traces").clientHeight - BOTTOM;
  const step = xOf(part.start + 1 / part.recording.rate) - left;
  pen.beginPath();
  for (let at = first; at < values.length; at++) {
    const down = Math.max(-Math.min(reach, y - TOP), Math.min(reach, bottom - y, values[at] * pixelsPerMicrovolt)); // so negative is up
    if (Number.isNaN(values[at - 1])) pen.moveTo(left + at * step, y + down);
    else pen.lineTo(left + at * step, y + down);
  }
  pen.stroke();
}

function drawChannels(pen, height, parts, chosen) {
  const names = [...new Set(parts.flatMap((part) => part.traces.map((trace) => trace.name)))];
  const { spacing, heights } = rowsFor(names, height);
  const strongest = (chosen && isInView(chosen) && chosen.channels) || [];
  for (const [name, y] of heights) {
    const isLeftOut = parts.some(({ recording }) =>
      (recording.left_out[name] ?? []).some(([start, end]) => overlaps({ start, end }, shownSpan())),
    );
    const isStrong = strongest.some((pair) => pair === name || pair.split("-").includes(name));
    pen.strokeStyle = isStrong ? COLOURS.blue : isLeftOut ? "#9a6fb0" : "#1c2128";
    label(pen, `${isStrong ? "▶ " : isLeftOut ? "✕ " : ""}${name}`, LEFT - 24, y, "right", pen.strokeStyle);
    for (const part of parts) {
      const trace = part.traces.find((own) => own.name === name);
      if (trace) drawLine(pen, trace.values, part, y, (isLeftOut ? 1 : MOST_ROWS) * spacing);
    }
  }
}

function settingsText(recording) {
  const filters = activeFilters(recording.rate).map(([kind, hertz]) => `${kind} ${hertz} Hz`);
  const montage = usesAverage(recording) ? "average reference" : recording.electrodes.length ? "bipolar" : "the file's own channels";
  const settings = [montage, `${byId("gain").value} µV/mm`, ...(filters.length ? filters : ["no filter"]), "negative up"];
  return `${settings.join(", ")}. ▶ raised the alarm; ✕ was left out of the score.`;
}

export async function drawTraces(events, chosen) {
  const turn = ++latest;
  const parts = await partsInView();
  if (turn !== latest) return; // the reader has moved on
  const { pen, width, height } = blank(byId("traces"));
  drawSeconds(pen, height);
  drawSpans(pen, height, events, chosen, parts);
  pen.lineWidth = 0.9;
  drawChannels(pen, height, parts, chosen);
  box(pen, COLOURS.accepted, width - 6, height - BOTTOM - 10 * PIXELS_PER_MM - 4, 2, 10 * PIXELS_PER_MM);
  label(pen, `${10 * byId("gain").value} µV`, width - 10, height - BOTTOM - 10, "right", COLOURS.accepted);
  const recording = recordingAt(view.timeline, view.start + view.length / 2);
  byId("montage").disabled = !recording.electrodes.length;
  byId("settings").textContent = settingsText(recording);
  byId("traces").dataset.start = view.start;
}
