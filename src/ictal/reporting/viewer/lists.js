// The list of events, and the words around the page of traces.
import { meets } from "./events.js";
import { byId, clock, duration, element, page, recordingAt, selectedInView, shownRecording, view } from "./page.js";
import { reviewOf, storage } from "./store.js";
import { hasUnsavedWork } from "./table.js";

const MANY_ROWS = 300; // from here on, only rows in view are laid out, and the others' heights are guessed
const rows = new Map();

// A known seizure keeps its label until the reader says otherwise, so it is never open.
export const isOpen = (event) => event.verdict === "open" && event.kind !== "known";

function countsOf(listed) {
  const found = listed.filter((event) => event.kind === "alarm");
  const marks = listed.filter((event) => event.kind === "mark");
  const count = (verdict) => found.filter((event) => event.verdict === verdict).length;
  const openEvents = found.filter(isOpen);
  const open = openEvents.length + marks.filter((mark) => isOpen(mark) && !openEvents.some((event) => meets(event, mark))).length;
  const added = marks.filter((mark) => mark.verdict === "accepted" && !mark.isPart).length;
  return `${count("accepted")} accepted, ${count("rejected")} rejected, ${open} open, ${added} added.`;
}

export function drawList(listed, onChoose) {
  rows.clear();
  for (const event of listed) {
    const when = `${clock(event.timeline, event.start)}, ${duration(event.end - event.start)}`;
    const score = event.kind === "alarm" ? `, score ${event.peak.toFixed(3)}` : "";
    const hasVerdict = !page.predicts && (event.verdict !== "open" || isOpen(event));
    const verdict = element("b", event.verdict, hasVerdict ? event.verdict : "");
    const recording = recordingAt(event.timeline, event.start);
    const lines = [when + score, recording.short_name, event.comment].filter(Boolean).map((line) => element("small", "", line));
    const row = element("button", event.isPart ? "part" : event.kind, `${event.title} `, verdict, ...lines);
    row.title = recording.name;
    row.onclick = () => onChoose(event);
    rows.set(event, row);
  }
  byId("events").classList.toggle("long", rows.size > MANY_ROWS);
  byId("events").replaceChildren(...rows.values());
  byId("review-counts").textContent = countsOf(listed);
  drawUnsaved();
}

export function drawUnsaved() {
  const risk = storage.isKept ? "" : "This browser keeps nothing: save before you leave.";
  byId("unsaved").textContent = `${hasUnsavedWork() ? "Unsaved work." : ""} ${risk}`.trim();
}

// Only the list scrolls, and never the window with it.
export function scrollToSelected() {
  const [list, row] = [byId("events"), rows.get(view.selected)];
  if (!row) return;
  const lowest = row.offsetTop + row.offsetHeight - list.clientHeight;
  list.scrollTop = Math.min(row.offsetTop, Math.max(list.scrollTop, lowest));
}

export function drawControls() {
  byId("events").querySelector("[aria-current]")?.removeAttribute("aria-current");
  rows.get(view.selected)?.setAttribute("aria-current", "true");
  const selected = selectedInView();
  for (const button of document.querySelectorAll("[data-verdict]")) {
    button.disabled = !selected;
    button.setAttribute("aria-pressed", selected?.verdict === button.dataset.verdict);
  }
  byId("comment").disabled = !selected;
  if (document.activeElement !== byId("comment")) byId("comment").value = selected?.comment ?? "";
  byId("bounds").textContent = "";
  if (selected) {
    const { offset } = recordingAt(selected.timeline, selected.start);
    const seconds = [selected.start, selected.end].map((time) => (time - offset).toFixed(2)).join(" to ");
    byId("bounds").textContent = `${selected.title}: ${seconds} s`;
  }

  const recording = shownRecording();
  const { throughout } = reviewOf(recording);
  document.title = byId("shown").textContent = byId("shown").title = recording.name;
  byId("recording").value = recording.number;
  byId("throughout").checked = Boolean(throughout);
  byId("throughout").parentElement.hidden = !recording.is_whole && !throughout;
}
