// The list of events, and the words around the page of traces.
import { byId, clock, element, isInView, page, recordingAt, view } from "./page.js";
import { storage } from "./store.js";
import { hasUnsavedWork, reviewOf } from "./table.js";

const rows = new Map();

export function drawList(events, onChoose) {
  rows.clear();
  for (const event of events) {
    const title = event.number ? `Event ${event.number}` : "Marked";
    const when = `${clock(event.timeline, event.start)}, ${Math.round(event.end - event.start)} s`;
    const score = event.number ? `, score ${event.peak.toFixed(3)}` : "";
    const verdict = element("b", event.verdict, page.predicts ? "" : event.verdict);
    const where = element("small", "", recordingAt(event.timeline, event.start).name);
    const row = element("button", "", `${title} `, verdict, element("small", "", when + score), where);
    row.onclick = () => onChoose(event);
    rows.set(event, row);
  }
  byId("events").replaceChildren(...rows.values());

  const count = (verdict) => events.filter((event) => event.number && event.verdict === verdict).length;
  const added = events.filter((event) => !event.number && event.verdict === "accepted").length;
  const counts = `${count("accepted")} accepted, ${count("rejected")} rejected, ${count("open")} open, ${added} added.`;
  byId("review-counts").textContent = counts;
  const risk = storage.isKept ? "" : "This browser keeps nothing: save before you leave.";
  byId("unsaved").textContent = `${hasUnsavedWork() ? "Unsaved work." : ""} ${risk}`.trim();
}

export function drawControls(chosen) {
  byId("events").querySelector("[aria-current]")?.removeAttribute("aria-current");
  rows.get(chosen)?.setAttribute("aria-current", "true");
  rows.get(chosen)?.scrollIntoView({ block: "nearest" });
  const isThere = Boolean(chosen && isInView(chosen));
  for (const button of document.querySelectorAll("[data-verdict]")) {
    button.disabled = !isThere;
    button.setAttribute("aria-pressed", isThere && chosen.verdict === button.dataset.verdict);
  }
  byId("comment").disabled = !isThere;
  if (document.activeElement !== byId("comment")) byId("comment").value = isThere ? chosen.comment : "";
  byId("bounds").textContent = "";
  if (isThere) {
    const { offset } = recordingAt(chosen.timeline, chosen.start);
    const seconds = [chosen.start, chosen.end].map((time) => (time - offset).toFixed(2)).join(" to ");
    byId("bounds").textContent = `${clock(chosen.timeline, chosen.start)} to ${clock(chosen.timeline, chosen.end)} (${seconds} s)`;
  }

  const recording = recordingAt(view.timeline, view.start + view.length / 2);
  byId("recording").value = recording.number;
  byId("throughout").checked = Boolean(reviewOf(recording));
  byId("throughout").parentElement.hidden = !recording.is_whole && !reviewOf(recording);
}
