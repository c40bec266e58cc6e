// A reviewer's verdicts on the events of this page. They stay in the browser, and leave it as a table of labels.
"use strict";
const page = JSON.parse(document.getElementById("review-data").textContent);
const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const LABELS = { accepted: "seizure", rejected: "background", open: "unreviewed" };
const KEYS = { a: "accepted", r: "rejected", o: "open" };

let review = { events: {}, added: [], throughout: {} };
let current = 0;
let isKept = true;
try {
  review = JSON.parse(localStorage.getItem(page.key)) || review;
} catch {
  isKept = false;
}

// An event's verdict and bounds, in the seconds of the recording that it starts in.
function eventAt(number) {
  return { ...page.events[number], verdict: "open", ...review.events[number] };
}

function change(edit) {
  edit();
  try {
    localStorage.setItem(page.key, JSON.stringify(review));
  } catch {
    isKept = false;
  }
  show();
}

function amend(number, values) {
  change(() => (review.events[number] = { ...review.events[number], ...values }));
}

// The pieces of a span in each file of its timeline, as [the file's number, start, end].
function piecesOf(span) {
  const first = page.recordings[span.recording];
  const pieces = [];
  page.recordings.forEach((recording, number) => {
    const shift = first.offset - recording.offset;
    const start = Math.max(0, span.start + shift);
    const end = Math.min(recording.duration, span.end + shift);
    if (recording.timeline === first.timeline && end - start >= 0.01) pieces.push([number, start, end]);
  });
  return pieces;
}

function boundsIn(controls, recording) {
  const [start, end] = all("input[type=number]", controls).map((input) => input.valueAsNumber);
  const isValid = start < end && piecesOf({ recording, start, end }).length > 0;
  controls.querySelector("output").textContent = isValid ? "" : "Give a start before the end, within the recording.";
  return isValid ? { start, end } : null;
}

// A spreadsheet must not take a name for a formula.
function textCell(text) {
  return `"${text.replace(/^(?=[=+\-@'])/, "'").replaceAll('"', '""')}"`;
}

function table() {
  const spans = page.events.map((_, number) => eventAt(number));
  spans.push(...review.added.map((span) => ({ ...span, verdict: "accepted" })));
  const rows = page.recordings.map(() => []);
  for (const span of spans) {
    for (const [number, start, end] of piecesOf(span)) rows[number].push([start, end, LABELS[span.verdict]]);
  }

  const lines = ["file,patient,start,end,label,reviewed"];
  page.recordings.forEach((recording, number) => {
    const isWhole = review.throughout[number];
    const own = rows[number].sort((first, second) => first[0] - second[0]);
    if (!isWhole && own.every(([, , label]) => label === LABELS.open)) return; // nobody has looked at it
    const cells = own.map(([start, end, label]) => `${start.toFixed(2)},${end.toFixed(2)},${label}`);
    for (const middle of cells.length ? cells : [",,background"]) {
      lines.push([textCell(recording.name), textCell(recording.patient), middle, isWhole ? "throughout" : "partly"].join());
    }
  });
  return lines.join("\r\n") + "\r\n";
}

function save() {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(["\ufeff", table()], { type: "text/csv" }));
  link.download = "review.csv";
  link.click();
}

function showAdded(controls, recording) {
  const items = review.added.filter((span) => span.recording === recording).map((span) => {
    const remove = document.createElement("button");
    remove.textContent = "Remove";
    remove.onclick = () => change(() => review.added.splice(review.added.indexOf(span), 1));
    const item = document.createElement("li");
    item.append(`Added: ${span.start} to ${span.end} s `, remove);
    return item;
  });
  controls.querySelector("ul").replaceChildren(...items);
}

function show() {
  for (const controls of all("[data-event]")) {
    const number = Number(controls.dataset.event);
    controls.classList.toggle("current", number === current);
    for (const button of all("button", controls)) {
      button.setAttribute("aria-pressed", button.value === eventAt(number).verdict);
    }
  }
  for (const controls of all("[data-recording]")) {
    const number = Number(controls.dataset.recording);
    controls.querySelector("input[type=checkbox]").checked = Boolean(review.throughout[number]);
    showAdded(controls, number);
  }
  const count = (verdict) => page.events.filter((_, number) => eventAt(number).verdict === verdict).length;
  let text = `${count("accepted")} accepted, ${count("rejected")} rejected, ${count("open")} open, ${review.added.length} added.`;
  if (!isKept) text += " This browser keeps nothing over a reload: save before you leave.";
  document.getElementById("review-counts").textContent = text;
}

function goTo(number) {
  current = Math.max(0, Math.min(number, page.events.length - 1));
  document.getElementById(`event-${current + 1}`).scrollIntoView();
  show();
}

function followLink() {
  const linked = location.hash.match(/^#event-(\d+)$/);
  if (linked && linked[1] <= page.events.length) goTo(linked[1] - 1);
}

for (const controls of all("[data-event]")) {
  const number = Number(controls.dataset.event);
  const inputs = all("input", controls);
  [inputs[0].value, inputs[1].value] = [eventAt(number).start, eventAt(number).end];
  controls.addEventListener("focusin", () => change(() => (current = number)));
  for (const button of all("button", controls)) button.onclick = () => amend(number, { verdict: button.value });
  for (const input of inputs) input.onchange = () => amend(number, boundsIn(controls, page.events[number].recording));
}

for (const controls of all("[data-recording]")) {
  const recording = Number(controls.dataset.recording);
  const box = controls.querySelector("input[type=checkbox]");
  box.onchange = () => change(() => (review.throughout[recording] = box.checked));
  controls.querySelector("button").onclick = () => {
    const bounds = boundsIn(controls, recording);
    if (bounds) change(() => review.added.push({ recording, ...bounds }));
  };
}

document.addEventListener("keydown", (press) => {
  const isTyping = press.target.matches("input[type=number]");
  if (isTyping || press.ctrlKey || press.metaKey || press.altKey || !page.events.length) return;
  const key = press.key.toLowerCase();
  if (key in KEYS) {
    // Only an event that is in sight gets a verdict.
    const { top, bottom } = document.getElementById(`event-${current + 1}`).getBoundingClientRect();
    if (bottom < 0 || top > innerHeight) return goTo(current);
    amend(current, { verdict: KEYS[key] });
    goTo(current + 1);
  }
  if (key === "j") goTo(current + 1);
  if (key === "k") goTo(current - 1);
});
addEventListener("hashchange", followLink);
document.getElementById("review-save").onclick = save;
show();
followLink();
