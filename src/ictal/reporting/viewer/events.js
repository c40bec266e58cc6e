// What a reader can select: the model's events, the known seizures, and the stretches that have a verdict.
// All are spans on a timeline's clock. Their verdicts and comments are read from the reviews, and never the other way.
import { overlaps, page, recordingsOn, rounded } from "./page.js";
import { piecesOf } from "./review.js";
import { reviewOf } from "./store.js";

const TOUCHING_S = 0.015; // the times of two files are each rounded to 0.01 s

export const isAt = (first, second) => Math.abs(first - second) < TOUCHING_S;
export const isSameSpan = (first, second) => {
  return first.timeline === second.timeline && isAt(first.start, second.start) && isAt(first.end, second.end);
};
export const meets = (first, second) => first.timeline === second.timeline && overlaps(first, second);

export function onTimeline(recording, span) {
  const { timeline, offset } = recording;
  return { ...span, timeline, start: rounded(offset + span.start), end: rounded(offset + span.end) };
}

// The part of a timeline's span that lies in a recording, in that one's time; or null.
export function partIn(recording, span) {
  const start = rounded(Math.max(0, span.start - recording.offset));
  const end = rounded(Math.min(recording.duration, span.end - recording.offset));
  return span.timeline === recording.timeline && end - start > TOUCHING_S ? { start, end } : null;
}

// The map over a timeline's span, as pieces in order.
export function piecesOn(span) {
  return recordingsOn(span.timeline).flatMap((recording) => {
    const part = partIn(recording, span);
    return part ? piecesOf(reviewOf(recording), part).map((piece) => onTimeline(recording, piece)) : [];
  });
}

const commentOf = (pieces) => [...new Set(pieces.map((piece) => piece.comment).filter(Boolean))].join("; ");

// Joins the pieces that touch and have one verdict, also from one file to the next.
function stretchesOf(pieces, title) {
  const groups = [];
  for (const piece of pieces) {
    const last = groups.at(-1)?.at(-1);
    if (last?.verdict === piece.verdict && isAt(last.end, piece.start)) groups.at(-1).push(piece);
    else groups.push([piece]);
  }
  return groups.map((group) => {
    const { timeline, start, verdict } = group[0];
    return { kind: "mark", title, timeline, start, end: group.at(-1).end, verdict, comment: commentOf(group) };
  });
}

export function stretchesOn(timeline) {
  const marks = recordingsOn(timeline).flatMap((recording) => reviewOf(recording).marks.map((mark) => onTimeline(recording, mark)));
  return stretchesOf(marks, "Marked");
}

// A span is accepted if a seizure is marked in it, and rejected only if all of it is background.
export function judged(span) {
  const pieces = page.predicts ? [] : piecesOn(span);
  let verdict = "open";
  if (pieces.some((piece) => piece.verdict === "accepted")) verdict = "accepted";
  else if (pieces.length && pieces.every((piece) => piece.verdict === "rejected")) verdict = "rejected";
  return { ...span, verdict, comment: commentOf(pieces), pieces };
}

export function alarms() {
  return page.events.map((alarm, at) => judged({ ...alarm, kind: "alarm", title: `Event ${at + 1}` }));
}

export function knownSeizures(recordings) {
  return recordings.flatMap((recording) =>
    recording.seizures.map(([start, end]) => judged(onTimeline(recording, { kind: "known", title: "Known seizure", start, end }))),
  );
}

// What is still unreviewed of an event that has a verdict elsewhere.
function restsOf(alarm) {
  const open = alarm.pieces.filter((piece) => piece.verdict === "open");
  return open.length < alarm.pieces.length ? stretchesOf(open, `Rest of ${alarm.title.toLowerCase()}`) : [];
}

// Everything that can be selected, in the order of the list: the model's events, strongest first, and the known seizures,
// each followed by the stretches in it; then the other stretches. A stretch that would only repeat a row is not listed.
export function allEvents() {
  const found = alarms();
  const heads = [...found, ...knownSeizures(page.timelines.flatMap((timeline) => timeline.recordings))];
  if (page.predicts) return heads.map((head) => ({ ...head, isListed: true }));
  const rests = found.flatMap(restsOf);
  const marked = page.timelines.flatMap((_, timeline) => stretchesOn(timeline));
  const stretches = new Set([...rests, ...marked.filter((stretch) => !rests.some((rest) => isSameSpan(rest, stretch)))]);
  const events = [];
  for (const head of heads) {
    events.push({ ...head, isListed: true });
    const parts = [...stretches].filter((stretch) => meets(stretch, head));
    for (const stretch of parts.sort((first, second) => first.start - second.start)) {
      const repeats = heads.some((other) => isSameSpan(other, stretch));
      events.push({ ...stretch, isPart: true, isListed: !repeats && stretch.verdict !== "rejected" });
      stretches.delete(stretch);
    }
  }
  return [...events, ...[...stretches].map((stretch) => ({ ...stretch, isListed: true }))];
}
