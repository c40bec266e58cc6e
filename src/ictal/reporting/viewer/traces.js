// Draws a page of EEG as on paper: negative up, a line each second, and one gain for all channels.
import { onTimeline } from "./events.js";
import { isScreenedOut, tracesOf, usesAverage } from "./filters.js";
import { blank, box, byId, clock, COLOURS, duration, isInView, label, overlaps, page, recordingsOn } from "./page.js";
import { selectedAlarm, selectedInView, shownRecording, shownSpan, view } from "./page.js";
import { keepPlace } from "./place.js";
import { LABELS, without } from "./review.js";
import { samplesOf } from "./samples.js";
import { reviewOf } from "./store.js";
import { explainedWindow } from "./why.js";

const LEFT = 92;
const BAR = 15; // the height of a bar. The model's events and the verdicts lie above the traces, known seizures below.
const TOP = page.predicts ? BAR : 2 * BAR + 1;
const BOTTOM = 16;
const READABLE_ROWS = 0.6; // that the larger traces swing to each side, at the gain that an event starts with
const PIXELS_PER_MM = 96 / 25.4;
const SELECTION = "#00a3b4";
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
    const signals = await samplesOf(recording, start, end);
    parts.push({ recording, start: recording.offset + start, traces: tracesOf(recording, signals) });
  }
  return parts;
}

function shade(pen, span, colour, top, height, alpha, text = "", textColour = alpha < 1 ? colour : "#fff") {
  if (!overlaps(span, shownSpan())) return;
  const left = Math.max(LEFT, xOf(span.start));
  const width = xOf(Math.min(span.end, shownSpan().end)) - left;
  box(pen, colour, left, top, width, height, alpha);
  pen.save();
  pen.beginPath();
  pen.rect(left, top, width, height);
  pen.clip();
  label(pen, text, left + 5, top + 8, "left", textColour);
  pen.restore();
}

const barTop = (kind) => ({ alarm: 0, mark: BAR + 1, known: byId("traces").clientHeight - BOTTOM - BAR })[kind];

// The event whose bar lies at this pixel, if any.
export function barAt(x, y) {
  const isThere = ({ kind, start, end }) => barTop(kind) <= y && y <= barTop(kind) + BAR && xOf(start) <= x && x <= xOf(end);
  return x >= LEFT ? view.events.filter(isInView).findLast(isThere) : undefined;
}

// Says why there are no traces, wherever that is so; and where the signal was not scored.
function drawAbsences(pen, height) {
  const tall = height - TOP - BOTTOM;
  const explain = (span, text) => {
    shade(pen, span, COLOURS.rejected, TOP, tall, 0.2);
    shade(pen, span, COLOURS.rejected, height / 2 - 8, BAR + 1, 1, text);
  };
  const spansOf = (recording, spans) => spans.map(([start, end, cause]) => onTimeline(recording, { start, end, cause }));
  const recorded = recordingsOn(view.timeline).flatMap((recording) => spansOf(recording, recording.recorded));
  const held = recordingsOn(view.timeline).flatMap((recording) => spansOf(recording, recording.held));
  const gaps = without({ start: 0, end: page.timelines[view.timeline].length }, recorded).filter((gap) => gap.end - gap.start > 0.02);
  for (const gap of gaps) explain(gap, `A gap of ${duration(gap.end - gap.start)}, in which nothing was recorded.`);
  for (const span of recorded.filter(isInView).flatMap((part) => without(part, held))) {
    explain(span, "This file does not hold this EEG. Give --report a folder to get all of it.");
  }
  for (const span of recordingsOn(view.timeline).flatMap((recording) => spansOf(recording, recording.unscored)).filter(isInView)) {
    for (const part of without(span, gaps)) shade(pen, part, COLOURS.rejected, TOP, tall, 0.12, `not scored: ${span.cause}`);
  }
}

function drawBars(pen, height) {
  label(pen, "model", LEFT - 24, barTop("alarm") + 8, "right", COLOURS.rejected);
  if (!page.predicts) label(pen, "verdict", LEFT - 24, barTop("mark") + 8, "right", COLOURS.rejected);
  for (const recording of recordingsOn(view.timeline).filter((other) => !page.predicts && reviewOf(other).throughout)) {
    const whole = onTimeline(recording, { start: 0, end: recording.duration });
    shade(pen, whole, COLOURS.rejected, barTop("mark"), BAR, 0.2, "background: reviewed throughout");
  }
  for (const event of view.events.filter(isInView)) {
    const colour = { alarm: COLOURS.open, known: COLOURS.known, mark: COLOURS[event.verdict] }[event.kind];
    const text = event.kind === "mark" ? [LABELS[event.verdict], event.comment].filter(Boolean).join(": ") : event.title;
    shade(pen, event, colour, barTop(event.kind), BAR, event.kind === "known" ? 0.25 : 1, text);
    if (event.kind === "known") continue;
    if (event.kind === "mark") shade(pen, event, colour, TOP, height - TOP - BOTTOM, 0.06);
    for (const x of [xOf(event.start), xOf(event.end)].filter((edge) => edge >= LEFT)) box(pen, colour, x, TOP, 1, height - TOP - BOTTOM);
  }
  const explained = explainedWindow();
  if (explained) shade(pen, explained, COLOURS.blue, barTop("alarm"), BAR, 1, `${selectedAlarm().title}: the window of "Why it fired"`);
}

// A frame around what the next key would change.
function drawSelection(pen, height) {
  const begun = view.begun && { ...view.begun, end: Infinity };
  const span = view.dragged ?? begun ?? selectedInView();
  if (!span || !isInView(span)) return;
  if (span !== view.selected) shade(pen, span, COLOURS[span.verdict ?? "accepted"], TOP, height - TOP - BOTTOM, 0.08);
  for (const top of [TOP - 1, height - BOTTOM - 1]) shade(pen, span, SELECTION, top, 2, 1);
  for (const x of [xOf(span.start), xOf(span.end)].filter((edge) => edge >= LEFT)) box(pen, SELECTION, x - 1, 0, 3, height - BOTTOM);
}

function drawSeconds(pen, height) {
  const every = [1, 2, 5, 10].find((seconds) => xOf(view.start + seconds) - LEFT >= 56) ?? 20;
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
  const hasKnown = recordingsOn(view.timeline).some((recording) => recording.seizures.length);
  const spacing = (height - TOP - BOTTOM - (hasKnown ? BAR : 0)) / (row + 1);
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

function percentile(values, share) {
  const sorted = Float32Array.from(values).filter((value) => !Number.isNaN(value)).sort();
  return sorted[Math.floor(share * (sorted.length - 1))];
}

// Sets the gain at which the page's larger traces just stay clear of their neighbours. Artefacts in a few do not count.
function fitGain(parts, spacing) {
  const from = Math.max(view.start, page.predicts ? 0 : (selectedInView()?.start ?? 0));
  const swings = parts.flatMap(({ recording, start, traces }) => {
    const first = Math.max(0, Math.round((from - start) * recording.rate));
    const good = traces.filter((trace) => !isScreenedOut(recording, trace.name));
    return good.map((trace) => percentile(trace.values.subarray(first).map(Math.abs), 0.95) ?? NaN);
  });
  const wanted = (percentile(swings, 0.75) * PIXELS_PER_MM) / (READABLE_ROWS * spacing);
  if (!(wanted > 0)) return;
  const distance = (option) => Math.abs(Math.log(option.value / wanted));
  byId("gain").value = [...byId("gain").options].sort((first, second) => distance(first) - distance(second))[0].value;
}

function drawChannels(pen, height, parts) {
  const names = [...new Set(parts.flatMap((part) => part.traces.map((trace) => trace.name)))];
  const { spacing, heights } = rowsFor(names, height);
  if (view.fitsGain) fitGain(parts, spacing);
  view.fitsGain = false;
  const alarm = selectedAlarm();
  const strongest = alarm && isInView(alarm) ? alarm.channels : [];
  for (const [name, y] of heights) {
    const isLeftOut = parts.some(({ recording }) => isScreenedOut(recording, name) || recording.not_scored.includes(name));
    const isStrong = !isLeftOut && strongest.some((pair) => pair === name || pair.split("-").includes(name));
    pen.strokeStyle = isStrong ? COLOURS.blue : isLeftOut ? "#9a6fb0" : "#1c2128";
    label(pen, `${isStrong ? "▶ " : isLeftOut ? "✕ " : ""}${name}`, LEFT - 24, y, "right", pen.strokeStyle);
    for (const part of parts) {
      const trace = part.traces.find((other) => other.name === name);
      if (trace) drawLine(pen, trace.values, part, y, (isLeftOut ? 0.5 : MOST_ROWS) * spacing);
    }
  }
}

function settingsText(recording) {
  const montage = usesAverage(recording) ? "Average reference" : recording.electrodes.length ? "Bipolar" : "The file's channels";
  return `${montage}, ${Math.round(recording.rate)} Hz, negative up. ▶ raised the alarm; ✕ was left out of the score.`;
}

export async function drawTraces() {
  const turn = ++latest;
  byId("traces").setAttribute("aria-busy", "true");
  const parts = await partsInView();
  if (turn !== latest) return; // the reader has moved on
  const { pen, width, height } = blank(byId("traces"));
  drawSeconds(pen, height);
  drawAbsences(pen, height);
  drawBars(pen, height);
  drawSelection(pen, height);
  pen.lineWidth = 0.9;
  drawChannels(pen, height, parts);
  box(pen, COLOURS.accepted, width - 6, height - BOTTOM - BAR - 10 * PIXELS_PER_MM, 2, 10 * PIXELS_PER_MM);
  label(pen, `${10 * byId("gain").value} µV`, width - 10, height - BOTTOM - 7, "right", COLOURS.accepted);
  const recording = shownRecording();
  byId("montage").disabled = !recording.electrodes.length;
  byId("settings").textContent = byId("settings").title = settingsText(recording);
  keepPlace(); // with the gain that was just set
  byId("traces").dataset.start = view.start;
  byId("traces").removeAttribute("aria-busy");
}
