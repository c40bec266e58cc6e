// The whole timeline at a glance: its scores and events, and each side's spectrogram.
import { blank, box, byId, clock, COLOURS, label, page, picture, view } from "./page.js";

const MARGIN = 92;
const SCORES_PX = 20;
const SIDES_PX = 44;
const TICK_PX = 70; // at least, from one time on the axis to the next
const TICKS_S = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 14400, 21600, 43200];
const pictures = new Map();

export function trendTimeAt(x) {
  return ((x - MARGIN) / (byId("trend").clientWidth - MARGIN)) * page.timelines[view.timeline].length;
}

export async function drawTrend() {
  const timeline = page.timelines[view.timeline];
  if (!pictures.has(timeline)) pictures.set(timeline, Promise.all(Object.values(timeline.sides).map(picture)));
  const images = await pictures.get(timeline);
  if (timeline !== page.timelines[view.timeline]) return;
  const { pen, width, height } = blank(byId("trend"));
  const scale = (width - MARGIN) / timeline.length;
  const bar = (start, end, colour, top, tall, alpha) => {
    box(pen, colour, MARGIN + start * scale, top, Math.max(2, (end - start) * scale), tall, alpha);
  };

  const floor = 14 + SCORES_PX;
  const column = (width - MARGIN) / timeline.scores.length;
  timeline.scores.forEach((score, at) => {
    box(pen, COLOURS.blue, MARGIN + at * column, floor - score * SCORES_PX, column + 0.3, score * SCORES_PX);
  });
  box(pen, COLOURS.open, MARGIN, floor - page.threshold * SCORES_PX, width, 1);
  label(pen, "events, labels", MARGIN - 6, 7, "right");
  label(pen, "score, 0 to 1", MARGIN - 6, floor - SCORES_PX / 2, "right");
  pen.imageSmoothingEnabled = false;
  Object.keys(timeline.sides).forEach((side, at) => {
    const tall = SIDES_PX / images.length;
    pen.drawImage(images[at], MARGIN, floor + 2 + at * tall, width - MARGIN, tall - 1);
    label(pen, `${side}, 1–30 Hz`, MARGIN - 6, floor + (at + 0.5) * tall, "right");
  });

  for (const { offset, seizures, unscored } of timeline.recordings) {
    for (const [start, end] of unscored) bar(offset + start, offset + end, COLOURS.rejected, 14, SCORES_PX, 0.3);
    for (const [start, end] of seizures) bar(offset + start, offset + end, COLOURS.known, 8, 5);
    if (offset) box(pen, "#1c2128", MARGIN + offset * scale, 14, 1, SCORES_PX, 0.5);
  }
  const events = view.events.filter((event) => event.timeline === view.timeline);
  const seizures = events.filter((event) => event.kind === "mark" && event.verdict === "accepted");
  for (const { start, end, verdict } of events.filter((event) => event.kind !== "known")) {
    bar(start, end, COLOURS[verdict === "accepted" ? "open" : verdict], 0, 7);
  }
  for (const { start, end } of seizures) bar(start, end, COLOURS.accepted, 0, 7); // on top, and only where it was marked
  const everyS = TICKS_S.find((seconds) => seconds * scale >= TICK_PX) ?? Math.ceil(TICK_PX / scale / 86400) * 86400;
  const firstS = (everyS - ((timeline.recordings[0].time_of_day ?? 0) % everyS)) % everyS;
  for (let time = firstS; time < timeline.length; time += everyS) {
    box(pen, "#57606a", MARGIN + time * scale, height - 16, 1, 12);
    label(pen, clock(view.timeline, time), MARGIN + time * scale + 3, height - 8, "left", "#57606a");
  }
  bar(view.start, view.start + view.length, "#00a3b4", 0, height - 16, 0.25);
  for (const edge of [view.start, view.start + view.length]) bar(edge, edge, "#00a3b4", 0, height - 16);
}
