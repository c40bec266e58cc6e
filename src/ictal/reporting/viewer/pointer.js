// The mouse on the traces: it selects by a bar, moves a bound, or marks a missed seizure. S and E use its place too.
import { markSeizure, meantSpan, moveBound } from "./actions.js";
import { isAt } from "./events.js";
import { byId, isInView, page, rounded, say, selectedInView, shownSpan, view } from "./page.js";
import { barAt, timeAt, xOf } from "./traces.js";

const NEAR_PX = 8; // a press takes hold of a bound that is this near
const STILL_PX = 6; // a press that moves less is a click
const EDGES = ["start", "end"];
let cursorX = null; // while the mouse is over the traces

function timeUnder(x) {
  const onPage = Math.max(view.start, Math.min(view.start + view.length, timeAt(x)));
  return rounded(Math.min(onPage, page.timelines[view.timeline].length));
}

function boundsOfSelection(time) {
  const selected = selectedInView();
  return selected ? EDGES.map((edge) => ({ span: meantSpan(selected, edge, time), edge })) : [];
}

// Those that can be dragged. Where a seizure reaches the page's edge from outside, a drag continues it, and moves none.
function boundsOnPage() {
  const { start, end } = shownSpan();
  const events = view.events.filter((event) => event.timeline === view.timeline);
  const others = ["accepted", "rejected", "open"].flatMap((verdict) => {
    return events.filter((event) => event.verdict === verdict && (event.kind === "mark" || verdict === "open"));
  });
  const outside = others.filter((event) => event.verdict === "accepted" && !isInView(event));
  const isFree = (time) => start <= time && time <= end && !outside.some((seizure) => EDGES.some((edge) => isAt(seizure[edge], time)));
  const spans = [selectedInView(), ...others.filter(isInView)].filter(Boolean);
  return spans.flatMap((span) => EDGES.filter((edge) => isFree(span[edge])).map((edge) => ({ span, edge })));
}

// The bound that a press takes hold of, as `{ span, edge }`, or null. Where two lie together, the selection's comes
// first, and then a seizure's. With Shift, it is the selection's nearer bound.
function boundAt(x, isFromAfar) {
  const bounds = isFromAfar ? boundsOfSelection(timeUnder(x)) : boundsOnPage();
  const distance = ({ span, edge }) => Math.abs(xOf(span[edge]) - x);
  const near = bounds.filter((bound) => isFromAfar || distance(bound) < NEAR_PX);
  return near.sort((first, second) => distance(first) - distance(second))[0] ?? null;
}

// `select(span)` takes what each action returns.
export function listenToPointer(select, redraw) {
  const canvas = byId("traces");
  const placeOf = (pointer) => {
    const { left, top } = canvas.getBoundingClientRect();
    return { x: pointer.clientX - left, y: pointer.clientY - top };
  };
  const draggedTo = (x) => {
    const { bound, time, timeline } = view.press;
    if (bound) return { ...bound.span, [bound.edge]: timeUnder(x) };
    return { timeline, verdict: "accepted", start: Math.min(time, timeUnder(x)), end: Math.max(time, timeUnder(x)) };
  };
  canvas.onpointerdown = (pointer) => {
    if (pointer.button !== 0) return;
    document.activeElement.blur();
    const { x, y } = placeOf(pointer);
    const bound = page.predicts ? null : boundAt(x, pointer.shiftKey);
    if (pointer.shiftKey && !bound) return say("Nothing changed: Shift-click moves a bound of the selection, and none is in view.");
    view.press = { x, y, bound, time: timeUnder(x), timeline: view.timeline, pageStart: view.start };
    view.dragged = pointer.shiftKey ? draggedTo(x) : null;
    canvas.setPointerCapture(pointer.pointerId);
  };
  canvas.onpointermove = (pointer) => {
    const { x, y } = placeOf(pointer);
    cursorX = x;
    if (!view.press) {
      const isOnBound = !page.predicts && boundAt(x, pointer.shiftKey);
      canvas.style.cursor = isOnBound ? "ew-resize" : barAt(x, y) ? "pointer" : "crosshair";
    } else if (!page.predicts && (view.dragged || Math.abs(x - view.press.x) >= STILL_PX || view.start !== view.press.pageStart)) {
      view.dragged = draggedTo(x);
      redraw();
    }
  };
  canvas.onpointerup = canvas.onpointercancel = (pointer) => {
    const { press, dragged } = view;
    if (!press) return;
    view.press = view.dragged = null;
    if (pointer.type === "pointercancel" || press.timeline !== view.timeline) redraw();
    else if (!dragged) select(barAt(press.x, press.y) ?? view.selected);
    else if (press.bound) select(moveBound(press.bound.span, press.bound.edge, dragged[press.bound.edge]));
    else select(markSeizure(dragged));
  };
  canvas.onpointerleave = () => (cursorX = null);
}

// Puts the "start" or the "end" of the selection at the cursor. A start that is not the selection's begins a seizure,
// which the next end closes, on this page or a later one. Returns what is now selected.
export function setBoundAtCursor(edge) {
  if (cursorX === null) {
    say(`Nothing changed: point at the traces where the ${edge} is.`);
    return view.selected;
  }
  const time = timeUnder(cursorX);
  const selected = selectedInView() && meantSpan(view.selected, edge, time);
  if (edge === "end" && view.begun && time > view.begun.start) {
    const drawn = { ...view.begun, end: time };
    view.begun = null;
    return markSeizure(drawn);
  }
  if (selected && (edge === "end" || time < selected.end)) return moveBound(selected, edge, time);
  if (edge === "end") {
    say("Nothing changed: no selection is in view, and no start is set before the cursor. S sets one.");
    return view.selected;
  }
  view.begun = { timeline: view.timeline, start: time };
  say("A seizure's start is set. E at its end marks it, and Escape cancels.");
  return null;
}
