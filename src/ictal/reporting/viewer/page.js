// What the page holds, and the small things that all its parts use. Times are seconds on a timeline's clock.
export const page = JSON.parse(document.getElementById("page-data").textContent);
export const byId = (id) => document.getElementById(id);
export const overlaps = (first, second) => first.start < second.end && second.start < first.end;
export const COLOURS = { accepted: "#c4221a", rejected: "#57606a", open: "#d9650c", known: "#1a7f37", blue: "#1f5fa8" };
export const MENUS = ["length", "gain", "high-pass", "low-pass", "notch", "montage"];
export const rounded = (seconds) => Math.round(seconds * 100) / 100;
export const allRecordings = page.timelines.flatMap((timeline) => timeline.recordings);
export const recordingsOn = (timeline) => page.timelines[timeline].recordings;

export const view = {
  timeline: 0,
  start: 0,
  length: 10,
  fitsGain: true, // the next page of traces sets the gain
  events: [], // all that can be selected
  selected: null, // one of those, or any other span
  begun: null, // a seizure that has a start, and no end yet
  press: null, // of the mouse, while its button is down
  dragged: null, // the span that letting go would give
};
export const shownSpan = () => ({ start: view.start, end: view.start + view.length });
export const isInView = (span) => span.timeline === view.timeline && overlaps(span, shownSpan());
export const selectedInView = () => (view.selected && isInView(view.selected) ? view.selected : null);
export const shownRecording = () => recordingAt(view.timeline, view.start + view.length / 2);

// The model's event that the selection is, or lies in.
export function selectedAlarm() {
  const { selected } = view;
  if (!selected || selected.kind === "alarm") return selected;
  return view.events.find((event) => event.kind === "alarm" && event.timeline === selected.timeline && overlaps(event, selected));
}

export function recordingAt(timeline, time) {
  return recordingsOn(timeline).findLast((recording) => recording.offset <= time) ?? recordingsOn(timeline)[0];
}

// The time of day, or where the recording has none, the time since its start.
export function clock(timeline, time) {
  const recording = recordingAt(timeline, time);
  const seconds = Math.floor((recording.time_of_day ?? 0) + time - recording.offset + 1e-6);
  const hours = Math.floor(seconds / 3600);
  const parts = [recording.time_of_day === null ? hours : hours % 24, Math.floor(seconds / 60) % 60, seconds % 60];
  return parts.map((part) => String(part).padStart(2, "0")).join(":");
}

export const timesOf = (span) => `${clock(span.timeline, span.start)} to ${clock(span.timeline, span.end)}`;

export function duration(seconds) {
  if (seconds < 600) return `${Number(seconds.toFixed(seconds < 1 ? 2 : 1))} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

// Text only ever enters the page as text.
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

export function say(message) {
  byId("message").textContent = byId("message").title = message;
}

// A cleared canvas as sharp as the screen, with its size in CSS pixels.
export function blank(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return { pen, width, height };
}

export function box(pen, colour, left, top, width, height, alpha = 1) {
  pen.fillStyle = colour;
  pen.globalAlpha = alpha;
  pen.fillRect(left, top, width, height);
  pen.globalAlpha = 1;
}

export function label(pen, text, x, y, align = "left", colour = "#1c2128") {
  pen.fillStyle = colour;
  pen.textAlign = align;
  pen.fillText(text, x, y);
}

// Draws a picture from its data URL, once that is decoded.
export async function picture(url) {
  const image = new Image();
  image.src = url;
  await image.decode();
  return image;
}
