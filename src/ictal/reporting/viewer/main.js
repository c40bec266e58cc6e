// Moving about, and what each key and button does.
import { giveComment, giveVerdict, setThroughout } from "./actions.js";
import { allEvents, isSameSpan, judged, meets } from "./events.js";
import { firstChange, inWords, takeBack } from "./history.js";
import { drawControls, drawList, drawUnsaved, isOpen, scrollToSelected } from "./lists.js";
import { allRecordings, byId, isInView, MENUS, page, say, selectedInView, shownRecording, view } from "./page.js";
import { keepPlace, keptPlace } from "./place.js";
import { listenToPointer, setBoundAtCursor } from "./pointer.js";
import { keep, openStore, storage, valuesOf } from "./store.js";
import { hasUnsavedWork, loadTable, saveTable } from "./table.js";
import { drawTraces } from "./traces.js";
import { drawTrend, trendTimeAt } from "./trend.js";
import { upgradeReviews } from "./upgrade.js";
import { drawWhy } from "./why.js";

const listed = () => view.events.filter((event) => event.isListed);

function redraw() {
  drawControls();
  drawTraces();
  drawTrend();
  drawWhy(showWindow);
  keepPlace();
}

// Reads the reviews again, and selects this span. A selection never moves by itself, whatever becomes of its verdicts.
function select(span) {
  view.events = allEvents();
  const there = span ? view.events.filter((event) => isSameSpan(event, span)) : [];
  const event = there.find((other) => other.isListed && other.title === span.title) ?? there.find((other) => other.isListed) ?? there[0];
  view.selected = event ?? (span ? judged({ timeline: span.timeline, start: span.start, end: span.end, title: "Selection" }) : null);
  if (view.selected) view.begun = null;
  drawList(listed(), choose);
  scrollToSelected();
  redraw();
}

// A selection that has left the page gives way to an event that is on it.
function turnTo(timeline, start) {
  const last = Math.max(0, Math.ceil(page.timelines[timeline].length - view.length));
  Object.assign(view, { timeline, start: Math.max(0, Math.min(last, Math.floor(start))) });
  if (!view.press && !view.begun && !selectedInView()) view.selected = listed().find(isInView) ?? view.selected;
  if (!view.begun) say("");
  scrollToSelected();
  redraw();
}

function jumpTo(timeline, start) {
  view.begun = null;
  turnTo(timeline, start);
}

function choose(event) {
  if (!event) return;
  byId("comment").blur();
  Object.assign(view, { selected: event, fitsGain: true });
  jumpTo(event.timeline, event.start - (page.predicts ? 0.8 : 0.3) * view.length);
}

function showWindow(timeline, start) {
  view.fitsGain = true;
  jumpTo(timeline, start);
}

// The selection's place in the list; for a span that is not in it, that of the event around it.
function placeInList() {
  const events = listed();
  if (!view.selected || events.includes(view.selected)) return events.indexOf(view.selected);
  return events.findIndex((event) => meets(event, view.selected));
}

function chooseNextOpen() {
  const [events, at] = [listed(), placeInList()];
  const next = [...events.slice(at + 1), ...events.slice(0, at + 1)].find(isOpen);
  if (next) choose(next);
  else say("No event is open.");
}

function judge(verdict) {
  if (selectedInView()) select(giveVerdict(view.selected, verdict));
  else say("No selection is in view, so nothing was labelled.");
}

// It shows the place, so that nothing changes unseen.
function undoOrRedo(kind) {
  const { edits, refusal } = takeBack(kind);
  select(view.selected);
  if (refusal) return say(refusal);
  const changed = firstChange(edits);
  if (!isInView(changed)) showWindow(changed.timeline, changed.start - 0.3 * view.length);
  say(`${kind === "undo" ? "Undone" : "Redone"}: ${inWords(edits)}.`);
}

function cancel() {
  view.begun = view.press = view.dragged = null;
  document.querySelector("details").open = false;
  say("");
  select(null);
}

function step(id, by) {
  const menu = byId(id);
  menu.selectedIndex = Math.max(0, Math.min(menu.length - 1, menu.selectedIndex + by));
  menu.onchange();
}

// These repeat while their key is held, and no other does.
const MOVES = {
  arrowright: (press) => turnTo(view.timeline, view.start + (press.shiftKey ? 1 : view.length)),
  arrowleft: (press) => turnTo(view.timeline, view.start - (press.shiftKey ? 1 : view.length)),
  arrowup: () => step("gain", -1),
  arrowdown: () => step("gain", 1),
  "+": () => step("length", -1),
  "-": () => step("length", 1),
  m: () => step("montage", byId("montage").selectedIndex ? -1 : 1),
  j: () => choose(listed()[placeInList() + 1]),
  k: () => choose(listed()[placeInList() - 1]),
  escape: cancel,
};
const undoOrWithShiftRedo = (press) => undoOrRedo(press.shiftKey ? "redo" : "undo");
const EDITS = {
  a: () => judge("accepted"),
  r: () => judge("rejected"),
  o: () => judge("open"),
  s: () => select(setBoundAtCursor("start")),
  e: () => select(setBoundAtCursor("end")),
  n: chooseNextOpen,
  u: undoOrWithShiftRedo,
};
const WITH_CONTROL = { z: undoOrWithShiftRedo, y: () => undoOrRedo("redo") };

// A button that was clicked keeps the focus. Space or Enter must not later press it for another event or recording.
let isFocusByMouse = false;
addEventListener("pointerdown", () => (isFocusByMouse = true));

addEventListener("keydown", (press) => {
  const key = press.key.toLowerCase();
  if (key === "tab") isFocusByMouse = false;
  if (isFocusByMouse && [" ", "enter"].includes(key) && press.target.matches?.("button, [type=checkbox]")) {
    press.preventDefault();
    return press.target.blur();
  }
  if (press.target.matches?.("input[type=text]")) return key === "enter" || key === "escape" ? press.target.blur() : null;
  const mayEdit = !press.repeat && !page.predicts && !view.press;
  let action = MOVES[key] ?? (mayEdit ? EDITS[key] : null);
  if (press.ctrlKey || press.metaKey) action = mayEdit ? WITH_CONTROL[key] : null;
  if (!action || press.altKey) return;
  press.preventDefault();
  action(press);
});

for (const id of MENUS) {
  byId(id).onchange = () => {
    if (id === "gain") view.fitsGain = false;
    view.length = Number(byId("length").value);
    turnTo(view.timeline, view.start);
  };
}
byId("recording").onchange = () => {
  const { timeline, offset } = allRecordings[byId("recording").value];
  showWindow(timeline, Math.ceil(offset));
};
byId("trend").onclick = (click) => jumpTo(view.timeline, trendTimeAt(click.offsetX) - view.length / 2);
for (const button of document.querySelectorAll("[data-verdict]")) button.onclick = () => judge(button.dataset.verdict);
byId("next-open").onclick = chooseNextOpen;
byId("undo").onclick = () => undoOrRedo("undo");
byId("redo").onclick = () => undoOrRedo("redo");
// Text is kept as it is typed. So a reload loses none, and leaving a field does not redraw the list under a click.
byId("comment").oninput = () => select(giveComment(view.selected, byId("comment").value.trim()));
byId("reviewer").oninput = () => keep("reviewer", "name", byId("reviewer").value);
byId("throughout").onchange = () => select(setThroughout(shownRecording(), byId("throughout").checked));
byId("review-save").onclick = () => {
  saveTable();
  drawUnsaved();
};
byId("review-load").onchange = async () => {
  loadTable(await byId("review-load").files[0].text());
  byId("review-load").value = "";
  select(view.selected);
};
addEventListener("beforeunload", (leaving) => !storage.isKept && hasUnsavedWork() && leaving.preventDefault());

const followLink = () => {
  const title = `Event ${location.hash.match(/^#event-(\d+)$/)?.[1] ?? 1}`;
  choose(listed().find((event) => event.title === title) ?? listed()[0]);
};
addEventListener("hashchange", followLink);
listenToPointer(select, redraw);
openStore(() => {
  if (!page.predicts) upgradeReviews();
  select(view.selected);
});

const place = keptPlace();
const upgraded = page.predicts ? [] : upgradeReviews();
byId("reviewer").value = valuesOf("reviewer").get("name") ?? "";
place?.menus.forEach((value, at) => (byId(MENUS[at]).value = value));
Object.assign(view, { timeline: place?.timeline ?? 0, start: place?.start ?? 0, length: Number(byId("length").value), fitsGain: !place });
select(place?.selected);
if (!place) followLink();
if (upgraded.length) say(`An earlier ictal's "Reviewed throughout" was taken over for ${upgraded.join(", ")}. This page's open events there stay unreviewed.`);
new ResizeObserver(redraw).observe(byId("traces"));
