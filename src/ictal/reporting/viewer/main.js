// Moving about, and what each key and button does.
import { listenToDrags } from "./dragging.js";
import { drawControls, drawList } from "./lists.js";
import { byId, isInView, overlaps, page, recordingAt, say, view } from "./page.js";
import { keep, openStore, storage, undo, undoable, valuesOf } from "./store.js";
import { hasUnsavedWork, loadTable, saveTable } from "./table.js";
import { drawTraces } from "./traces.js";
import { drawTrend, trendTimeAt } from "./trend.js";
import { amend, listedEvents } from "./verdicts.js";
import { drawWhy } from "./why.js";

let events = [];

// An event that is not in view gives way to one that is.
function redraw() {
  if (!view.dragged && !(view.chosen && isInView(view.chosen))) view.chosen = events.find(isInView) ?? view.chosen;
  drawControls(view.chosen);
  drawTraces(events, view.chosen);
  drawTrend(events);
  drawWhy(view.chosen);
}

// Once verdicts have changed. What is chosen stays so, or becomes the event that now lies at `span`.
function relist(span = view.chosen) {
  events = listedEvents();
  const there = span ? events.filter((event) => event.timeline === span.timeline && overlaps(event, span)) : [];
  view.chosen = there.find((event) => event.number === span.number) ?? there[0] ?? null;
  drawList(events, choose);
  redraw();
}

function goTo(timeline, start) {
  const last = Math.max(0, Math.ceil(page.timelines[timeline].length - view.length));
  Object.assign(view, { timeline, start: Math.max(0, Math.min(last, Math.floor(start))) });
  say("");
  redraw();
}

function choose(event) {
  if (!event) return;
  view.chosen = event;
  goTo(event.timeline, event.start - (page.predicts ? 0.8 : 0.3) * view.length);
}

function change(event, changes) {
  amend(event, changes);
  relist({ ...event, ...changes });
}

function judge(verdict) {
  if (view.chosen && isInView(view.chosen)) change(view.chosen, { verdict });
  else say("No event is in view, so nothing was judged.");
}

function chooseNextOpen() {
  const at = events.indexOf(view.chosen);
  const next = [...events.slice(at + 1), ...events.slice(0, at + 1)].find((event) => event.verdict === "open");
  if (next) choose(next);
  else say("No event is open.");
}

function undoLast() {
  say(undo() ? "Undone." : "There is nothing to undo.");
  relist();
}

function step(id, by) {
  const menu = byId(id);
  menu.selectedIndex = Math.max(0, Math.min(menu.length - 1, menu.selectedIndex + by));
  menu.onchange();
}

// These repeat while their key is held, and no other does.
const MOVES = {
  arrowright: (press) => goTo(view.timeline, view.start + (press.shiftKey ? 1 : view.length)),
  arrowleft: (press) => goTo(view.timeline, view.start - (press.shiftKey ? 1 : view.length)),
  arrowup: () => step("gain", -1),
  arrowdown: () => step("gain", 1),
  "+": () => step("length", -1),
  "-": () => step("length", 1),
  m: () => step("montage", byId("montage").selectedIndex ? -1 : 1),
  j: () => choose(events[events.indexOf(view.chosen) + 1]),
  k: () => choose(events[events.indexOf(view.chosen) - 1]),
};
const VERDICTS = { a: () => judge("accepted"), r: () => judge("rejected"), o: () => judge("open"), n: chooseNextOpen, u: undoLast };

addEventListener("keydown", (press) => {
  const key = press.key.toLowerCase();
  if (press.target.matches?.("input[type=text]")) return key === "enter" || key === "escape" ? press.target.blur() : null;
  const hasModifier = press.ctrlKey || press.metaKey || press.altKey;
  let action = MOVES[key] ?? (press.repeat || page.predicts || view.dragged ? null : VERDICTS[key]);
  if (hasModifier) action = key === "z" && !press.repeat ? undoLast : null;
  if (!action) return;
  press.preventDefault();
  action(press);
});

for (const id of ["length", "gain", "high-pass", "low-pass", "notch", "montage"]) {
  byId(id).onchange = () => {
    view.length = Number(byId("length").value);
    goTo(view.timeline, view.start);
  };
}
byId("recording").onchange = () => {
  const isChosen = (recording) => recording.number === Number(byId("recording").value);
  const timeline = page.timelines.findIndex((own) => own.recordings.some(isChosen));
  goTo(timeline, Math.ceil(page.timelines[timeline].recordings.find(isChosen).offset));
};
byId("trend").onclick = (click) => goTo(view.timeline, trendTimeAt(click.offsetX) - view.length / 2);
for (const button of document.querySelectorAll("[data-verdict]")) button.onclick = () => judge(button.dataset.verdict);
byId("next-open").onclick = chooseNextOpen;
byId("undo").onclick = undoLast;
byId("comment").onchange = () => change(view.chosen, { comment: byId("comment").value });
byId("reviewer").onchange = () => keep("reviewer", "name", byId("reviewer").value);
byId("throughout").onchange = () => {
  const { content } = recordingAt(view.timeline, view.start + view.length / 2);
  const review = byId("throughout").checked ? { reviewer: byId("reviewer").value } : null;
  undoable((keepOne) => keepOne(content, "throughout", review));
  relist();
};
byId("review-save").onclick = () => {
  saveTable();
  relist();
};
byId("review-load").onchange = async () => {
  loadTable(await byId("review-load").files[0].text());
  byId("review-load").value = "";
  relist();
};
addEventListener("beforeunload", (leaving) => !storage.isKept && hasUnsavedWork() && leaving.preventDefault());
addEventListener("resize", redraw);

const followLink = () => choose(events[(location.hash.match(/^#event-(\d+)$/)?.[1] ?? 1) - 1]);
addEventListener("hashchange", followLink);
if (!page.predicts) listenToDrags(() => view.chosen, redraw, change);
openStore(() => relist());
byId("reviewer").value = valuesOf("reviewer").get("name") ?? "";
view.length = Number(byId("length").value);
relist();
followLink();
