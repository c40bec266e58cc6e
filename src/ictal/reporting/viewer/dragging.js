// The mouse on the traces: it moves an event's bounds, or marks a missed seizure.
import { byId, isInView, page, view } from "./page.js";
import { timeAt, xOf } from "./traces.js";

const NEAR_PX = 8;
const SHORTEST_S = 0.2;

function timeOf(pointer) {
  const time = timeAt(pointer.clientX - byId("traces").getBoundingClientRect().left);
  const onPage = Math.max(view.start, Math.min(view.start + view.length, time));
  return Math.min(onPage, page.timelines[view.timeline].length);
}

// The event that a press takes hold of, and the time that stays where it is. Shift takes the nearer bound from afar.
function grip(pointer, chosen) {
  const time = timeOf(pointer);
  if (chosen?.timeline === view.timeline && chosen.verdict !== "rejected") {
    const isStartNearer = Math.abs(time - chosen.start) < Math.abs(time - chosen.end);
    const [nearer, other] = isStartNearer ? [chosen.start, chosen.end] : [chosen.end, chosen.start];
    if (pointer.shiftKey || Math.abs(xOf(nearer) - xOf(time)) <= NEAR_PX) return { event: chosen, anchor: other, isBound: true };
    if (isInView(chosen) && chosen.start < time && time < chosen.end) return { event: chosen, anchor: time };
  }
  return { event: { timeline: view.timeline, start: time, end: time, verdict: "accepted", comment: "" }, anchor: time };
}

export function listenToDrags(chosenEvent, redraw, onDrop) {
  const canvas = byId("traces");
  let held = null;
  const follow = (pointer) => {
    const [start, end] = [held.anchor, timeOf(pointer)].sort((first, second) => first - second);
    view.dragged = { ...held.event, start, end };
    redraw();
  };
  canvas.onpointerdown = (pointer) => {
    if (pointer.button !== 0) return;
    document.activeElement.blur(); // a comment that is being typed belongs to the event that it was typed for
    held = grip(pointer, chosenEvent());
    canvas.setPointerCapture(pointer.pointerId);
    if (pointer.shiftKey) follow(pointer);
  };
  canvas.onpointermove = (pointer) => {
    if (held) follow(pointer);
    else canvas.style.cursor = grip(pointer, chosenEvent()).isBound ? "ew-resize" : "crosshair";
  };
  canvas.onpointerup = canvas.onpointercancel = (pointer) => {
    const [event, dragged] = [held?.event, view.dragged];
    held = view.dragged = null;
    const isDropped = pointer.type === "pointerup" && dragged && dragged.end - dragged.start >= SHORTEST_S;
    if (isDropped && dragged.timeline === view.timeline) onDrop(event, { start: dragged.start, end: dragged.end });
    else redraw();
  };
}
