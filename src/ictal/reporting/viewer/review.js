// A recording's review: one map from time to a verdict, a comment and a reviewer. Times are the recording's own seconds.
//
// A review is `{ marks, throughout }`. Its marks are sorted and never overlap. The rest of the time is background if the
// recording was reviewed throughout, and unreviewed otherwise. Nothing here knows of a model's events or its threshold.
import { overlaps } from "./page.js";

export const LABELS = { accepted: "seizure", rejected: "background", open: "unreviewed" };

const saysTheSame = (first, second) => ["verdict", "comment", "reviewer", "isRest"].every((key) => first[key] === second[key]);

// What is left of a span outside the holes.
export function without(span, holes) {
  let rest = [span];
  for (const hole of holes) {
    rest = rest.flatMap((part) => (overlaps(part, hole) ? [{ ...part, end: hole.start }, { ...part, start: hole.end }] : [part]));
    rest = rest.filter((part) => part.end > part.start);
  }
  return rest;
}

// The parts of these spans that lie inside `span`.
export function within(spans, span) {
  const inside = spans.filter((part) => overlaps(part, span));
  return inside.map((part) => ({ ...part, start: Math.max(part.start, span.start), end: Math.min(part.end, span.end) }));
}

// Sorts marks, and joins those that touch and say the same.
function tidied(marks) {
  const joined = [];
  for (const { verdict, comment, reviewer, start, end } of marks.toSorted((first, second) => first.start - second.start)) {
    const mark = { verdict, comment, reviewer, start, end };
    if (joined.at(-1)?.end === start && saysTheSame(joined.at(-1), mark)) joined.at(-1).end = end;
    else joined.push(mark);
  }
  return joined;
}

// The map over a span, as pieces that cover it in order. A piece that no mark covers has `isRest`.
export function piecesOf(review, span) {
  const rest = { verdict: review.throughout ? "rejected" : "open", comment: "", reviewer: "", isRest: true };
  const pieces = [];
  let reached = span.start;
  for (const mark of within(review.marks, span)) {
    if (mark.start > reached) pieces.push({ ...rest, start: reached, end: mark.start });
    pieces.push(mark);
    reached = mark.end;
  }
  if (reached < span.end) pieces.push({ ...rest, start: reached, end: span.end });
  return pieces;
}

// The review with `marks` in the place of whatever it had in `spans`.
export function withMarks(review, spans, marks) {
  return { ...review, marks: tidied([...review.marks.flatMap((mark) => without(mark, spans)), ...marks]) };
}

// The review with one span changed, and nothing else. For each piece in it, `change` gives new values, or null for none.
export function repainted(review, span, change) {
  const marks = [];
  for (const piece of piecesOf(review, span)) {
    const changes = change(piece);
    const mark = { ...piece, ...changes };
    const isBlank = mark.verdict === "open" && !mark.comment && !review.throughout;
    if (changes ? !isBlank : !piece.isRest) marks.push(mark);
  }
  return withMarks(review, [span], marks);
}

// The spans in which two reviews of a recording differ, each with its piece `before` and `after`.
export function differences(recording, earlier, later) {
  return piecesOf(earlier, { start: 0, end: recording.duration }).flatMap((before) => {
    const changed = piecesOf(later, before).filter((after) => !saysTheSame(before, after));
    return changed.map((after) => ({ start: after.start, end: after.end, before, after }));
  });
}
