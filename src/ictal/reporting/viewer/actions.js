// What a reader does to the reviews. Each action changes one span, says what it did, and returns what is now selected.
import { alarms, isAt, knownSeizures, meets, onTimeline, partIn, piecesOn, stretchesOn } from "./events.js";
import { commit, inWords } from "./history.js";
import { byId, duration, recordingsOn, say, shownSpan, timesOf, view } from "./page.js";
import { repainted, within } from "./review.js";

const SHORTEST_S = 0.2;
const reviewer = () => byId("reviewer").value;
const lengthOf = (spans) => spans.reduce((sum, span) => sum + span.end - span.start, 0);

// The parts of a timeline's span whose EEG this page has, in the recording's time.
function heldParts(recording, span) {
  const part = partIn(recording, span);
  return part ? within(recording.held.map(([start, end]) => ({ start, end })), part) : [];
}

export function heldOn(span) {
  return recordingsOn(span.timeline).flatMap((recording) => heldParts(recording, span).map((part) => onTimeline(recording, part)));
}

// Changes a timeline's span, as `repainted` does, wherever the page has its EEG.
function paint(title, span, change, stepName) {
  const held = heldOn(span);
  if (!held.length) return say("Nothing changed: the page has no EEG there.");
  const edit = (recording, review) => heldParts(recording, span).reduce((made, part) => repainted(made, part, change), review);
  const edits = commit(recordingsOn(span.timeline), edit, stepName);
  const lacking = span.end - span.start - lengthOf(held);
  const left = lacking > 0.05 ? ` The page has no EEG for ${duration(lacking)} of it, where nothing changed.` : "";
  say(`${title}, ${timesOf(span)}: ${inWords(edits)}.${left}`);
}

// Time that has this verdict already keeps its reviewer.
function toVerdict(verdict) {
  return (piece) => (piece.verdict === verdict && !piece.isRest ? null : { verdict, reviewer: reviewer() });
}

export function giveVerdict(span, verdict) {
  paint(span.title, span, toVerdict(verdict));
  return span;
}

export function giveComment(span, comment) {
  const change = (piece) => (piece.comment === comment ? null : { comment, reviewer: piece.reviewer || reviewer() });
  paint(span.title, span, change, `comment ${span.timeline} ${span.start} ${span.end}`);
  return span;
}

// Gives time a stretch's verdict. Unless it has a comment, it takes that of the stretch's `edge`, "start" or "end".
function toStretch(stretch, edge) {
  const { comment } = piecesOn(stretch).at(edge === "start" ? 0 : -1);
  return (piece) => toVerdict(stretch.verdict)(piece) && { ...toVerdict(stretch.verdict)(piece), comment: piece.comment || comment };
}

const stretchIn = (span, verdict) => stretchesOn(span.timeline).find((other) => other.verdict === verdict && meets(other, span));

// Marks a seizure. It joins one that is so near that the reader meant them to touch, unless a mark lies between them
// that this one does not reach into. Inside a seizure there is nothing to mark, and the span is only selected.
export function markSeizure(drawn) {
  if (drawn.end - drawn.start < SHORTEST_S) {
    say(`Nothing changed: a seizure lasts at least ${SHORTEST_S} s.`);
    return view.selected;
  }
  const pieces = piecesOn(drawn);
  if (pieces.length && pieces.every((piece) => piece.verdict === "accepted")) return onlySelect(drawn);
  const nearS = Math.max(1, view.length / 20);
  const stretches = stretchesOn(drawn.timeline).filter((other) => other.verdict === "accepted" || !meets(other, drawn));
  const earlier = stretches.findLast((other) => other.start < drawn.start);
  const later = stretches.find((other) => other.end > drawn.end);
  const span = { ...drawn };
  let change = toVerdict("accepted");
  if (later?.verdict === "accepted" && later.start - drawn.end <= nearS) {
    span.end = Math.max(drawn.end, later.start);
    change = toStretch(later, "start");
  }
  if (earlier?.verdict === "accepted" && drawn.start - earlier.end <= nearS) {
    span.start = Math.min(drawn.start, earlier.end);
    change = toStretch(earlier, "end");
  }
  paint("Marked", span, change);
  return stretchIn(span, "accepted") ?? view.selected;
}

function onlySelect({ timeline, start, end }) {
  say(`Selected ${timesOf({ timeline, start, end })}. No verdict changed; A, R or O gives it one.`);
  return { timeline, start, end };
}

// The span whose "start" or "end" the reader means, who points at `time` with `selected` in view. Of an accepted event,
// that is its seizure, and not the background which that has given up. A bound outside both event and page is not meant.
export function meantSpan(selected, edge, time) {
  if (selected.kind !== "alarm" && selected.kind !== "known") return selected;
  const isMeant = (bound) => [selected, shownSpan()].some(({ start, end }) => start <= bound && bound <= end);
  const seizures = stretchesOn(selected.timeline).filter((other) => other.verdict === "accepted" && meets(other, selected));
  const distance = (seizure) => Math.abs(seizure[edge] - time);
  return seizures.filter((seizure) => isMeant(seizure[edge])).sort((first, second) => distance(first) - distance(second))[0] ?? selected;
}

// Moves the "start" or the "end" of a span. If a seizure or a stretch of background has that bound, it moves too.
// What a seizure gives up becomes background, and what background gives up becomes unreviewed.
export function moveBound(span, edge, time) {
  const hasTheBound = (other) => other.verdict !== "open" && meets(other, span) && isAt(other[edge], span[edge]);
  const stretch = stretchesOn(span.timeline).find(hasTheBound);
  const moved = { ...(stretch ?? span), [edge]: time };
  if (moved.end - moved.start < SHORTEST_S) {
    say("Nothing changed: the end must come after the start.");
    return span;
  }
  if (!stretch) return onlySelect(moved);
  if (isAt(time, stretch[edge])) return span;

  const crossed = { timeline: span.timeline, start: Math.min(time, stretch[edge]), end: Math.max(time, stretch[edge]) };
  let change = toStretch(stretch, edge);
  if (meets(crossed, stretch)) {
    const verdict = stretch.verdict === "accepted" ? "rejected" : "open";
    const staying = piecesOn(moved).map((piece) => piece.comment);
    change = (piece) => ({ verdict, reviewer: reviewer(), comment: staying.includes(piece.comment) ? "" : piece.comment });
  }
  paint(`The ${edge} moved`, crossed, change);
  return stretchIn(moved, stretch.verdict) ?? span;
}

// The review with all time that has no verdict as background, but for two kinds of span on the timeline's clock:
// `seizures` become seizures unless they were rejected, and `open` events stay unreviewed.
export function reviewedThroughout(recording, review, name, seizures, open) {
  const partsOf = (spans) => spans.map((span) => partIn(recording, span)).filter(Boolean);
  let made = { ...review, throughout: { reviewer: name, version: 2 } };
  for (const part of partsOf(seizures)) {
    made = repainted(made, part, (piece) => (piece.isRest || piece.verdict === "open" ? { verdict: "accepted", reviewer: name } : null));
  }
  for (const part of partsOf(open)) {
    made = repainted(made, part, (piece) => (piece.isRest ? { verdict: "open", reviewer: name } : null));
  }
  return made;
}

export function setThroughout(recording, isTicked) {
  const edits = commit([recording], (_, review) => {
    if (isTicked) return reviewedThroughout(recording, review, reviewer(), knownSeizures([recording]), alarms());
    return { marks: review.marks.filter((mark) => mark.verdict !== "open" || mark.comment), throughout: null };
  });
  const open = isTicked ? lengthOf(edits[0]?.after.marks.filter((mark) => mark.verdict === "open") ?? []) : 0;
  const extent = isTicked ? "is reviewed throughout" : "is no longer reviewed throughout";
  say(`${recording.short_name} ${extent}: ${inWords(edits)}.${open ? ` What is open stays unreviewed: ${duration(open)}.` : ""}`);
  return view.selected;
}
