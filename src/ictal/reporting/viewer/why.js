// Why an event fired: the planes that the network was given, and the bands and seconds that moved its score.
import { blank, box, byId, clock, COLOURS, element, isInView, label, page, picture, recordingAt, selectedAlarm, shownRecording, view } from "./page.js";

const AXIS_PX = 34;
let drawn = null;

async function drawPlane(canvas, url, seconds) {
  const image = await picture(url);
  const { pen, width, height } = blank(canvas);
  pen.imageSmoothingEnabled = false;
  pen.drawImage(image, AXIS_PX, 0, width - AXIS_PX, height - 14);
  for (const share of [0.05, 0.35, 0.65, 0.92]) {
    const row = Math.floor(share * page.freqs.length);
    const y = (height - 14) * (1 - (row + 0.5) / page.freqs.length);
    label(pen, `${Math.round(page.freqs[row])} Hz`, AXIS_PX - 2, y, "right");
  }
  label(pen, "0 s", AXIS_PX, height - 6);
  label(pen, `${seconds / 2} s`, (width + AXIS_PX) / 2, height - 6, "center");
  label(pen, `${seconds} s`, width, height - 6, "right");
}

// A bar for each effect, and the strongest in orange.
function drawEffects(canvas, effects) {
  const { pen, width, height } = blank(canvas);
  pen.font = "9px system-ui, sans-serif";
  const strongest = Math.max(...effects.map(({ effect }) => effect), 1e-6);
  const column = (width - AXIS_PX) / effects.length;
  effects.forEach(({ start, end, effect }, at) => {
    const tall = Math.max(1, (effect / strongest) * (height - 16));
    const colour = effect >= strongest / 2 ? COLOURS.open : "#8a919c";
    box(pen, colour, AXIS_PX + at * column + 1, height - 14 - tall, column - 2, tall);
    label(pen, column > 28 ? `${start}–${end}` : start, AXIS_PX + (at + 0.5) * column, height - 6, "center");
  });
  label(pen, `+${strongest.toFixed(1)}`, AXIS_PX - 2, 7, "right");
}

function addFigure(caption, className) {
  const canvas = element("canvas", className);
  byId("why").append(element("figure", "", element("figcaption", "", caption), canvas));
  return canvas;
}

// The selected event, unless another recording is shown.
function explainedEvent() {
  const event = selectedAlarm();
  if (!event?.why || event.timeline !== view.timeline) return null;
  return isInView(event) || recordingAt(event.timeline, event.why.start) === shownRecording() ? event : null;
}

// The window that the panel explains, or null.
export function explainedWindow() {
  const why = explainedEvent()?.why;
  return why ? { start: why.start, end: why.start + why.seconds } : null;
}

export function drawWhy(showWindow) {
  const event = explainedEvent();
  const why = event?.why ?? null;
  const width = byId("why").clientWidth;
  if (drawn?.why === why && drawn.width === width) return;
  drawn = { why, width };
  if (!why) return byId("why").replaceChildren("Select one of this recording's events, to see why it fired.");
  const where = element("button", "", `${why.seconds} s from ${clock(event.timeline, why.start)}`);
  where.title = "Show this window";
  where.onclick = () => showWindow(event.timeline, why.start);
  const heading = element("strong", "", `Why it fired: ${event.title.toLowerCase()}`);
  byId("why").replaceChildren(heading, element("p", "", where, ` in ${why.channel}. ${why.text}`));
  if (why.bands.length) {
    drawEffects(addFigure("What each band adds to the logit (Hz)", "effects"), why.bands);
    drawEffects(addFigure("What each second adds, in those bands", "effects"), why.times);
  }
  for (const [name, url] of why.planes) drawPlane(addFigure(`Plane: ${name}`, "plane"), url, why.seconds);
}
