// Makes each change to the reviews as one step, which this tab can undo and redo, and puts a step into words.
import { duration, overlaps } from "./page.js";
import { differences, LABELS, within, withMarks } from "./review.js";
import { keepReview, readStore, reviewOf } from "./store.js";

const steps = { undo: [], redo: [] };
const changesIn = ({ recording, before, after }) => differences(recording, before, after);
const changesExtent = ({ before, after }) => Boolean(before.throughout) !== Boolean(after.throughout);

// Gives each recording the review that `edit(recording, review)` returns. Returns `{ recording, before, after }` for each
// that changed. An edit with the same `name` as the last becomes part of that step, as a comment's letters do.
export function commit(recordings, edit, name = null) {
  readStore();
  const edits = [];
  for (const recording of recordings) {
    const before = reviewOf(recording);
    const made = { recording, before, after: edit(recording, before) };
    if (!changesExtent(made) && !changesIn(made).length) continue;
    keepReview(recording, made.after);
    edits.push(made);
  }
  if (!edits.length) return edits;
  const last = steps.undo.at(-1);
  const continues = (made, at) => JSON.stringify(made.before) === JSON.stringify(last.edits[at]?.after);
  if (name && last?.name === name && !steps.redo.length && edits.length === last.edits.length && edits.every(continues)) {
    edits.forEach((made, at) => (last.edits[at].after = made.after));
  } else {
    steps.undo.push({ name, edits });
  }
  steps.redo = [];
  return edits;
}

// Whether another tab has since changed what this edit changed. "Reviewed throughout" bears on all of a recording.
function isOutdated(made) {
  const since = { ...made, before: made.after, after: reviewOf(made.recording) };
  const newer = changesIn(since);
  if (changesExtent(since) || (changesExtent(made) && newer.length)) return true;
  return changesIn(made).some((span) => newer.some((other) => overlaps(span, other)));
}

// Takes back the last step of "undo" or "redo". Returns the edits that this made, or else the `refusal` in words.
export function takeBack(kind) {
  readStore();
  const step = steps[kind].pop();
  if (!step) return { refusal: `There is nothing to ${kind}.` };
  if (step.edits.some(isOutdated)) return { refusal: `Nothing changed: another tab has a newer verdict on what you would ${kind}.` };
  const edits = step.edits.map((made) => {
    const now = reviewOf(made.recording);
    const spans = changesIn(made);
    const restored = withMarks(now, spans, spans.flatMap((span) => within(made.before.marks, span)));
    const after = { ...restored, throughout: made.before.throughout };
    keepReview(made.recording, after);
    return { recording: made.recording, before: now, after };
  });
  steps[kind === "undo" ? "redo" : "undo"].push({ name: null, edits });
  return { edits };
}

// The first span that these edits changed, on its timeline's clock.
export function firstChange([made]) {
  const { timeline, offset } = made.recording;
  const spans = changesIn(made);
  return { timeline, start: offset + (spans[0]?.start ?? 0), end: offset + (spans.at(-1)?.end ?? made.recording.duration) };
}

// How much of its recording's known seizures an edit makes background.
function overruledSeconds(made) {
  const rejected = changesIn(made).filter(({ before, after }) => after.verdict === "rejected" && before.verdict !== "rejected");
  const parts = made.recording.seizures.flatMap(([start, end]) => within(rejected, { start, end }));
  return parts.reduce((sum, part) => sum + part.end - part.start, 0);
}

// Such as "10 s changed from seizure to background".
export function inWords(edits) {
  const changes = edits.flatMap(changesIn);
  const seconds = new Map();
  for (const { start, end, before, after } of changes.filter((span) => span.before.verdict !== span.after.verdict)) {
    const words = `from ${LABELS[before.verdict]} to ${LABELS[after.verdict]}`;
    seconds.set(words, (seconds.get(words) ?? 0) + end - start);
  }
  const parts = [...seconds].map(([words, length]) => `${duration(length)} changed ${words}`);
  const overruledS = edits.map(overruledSeconds).reduce((sum, seconds) => sum + seconds, 0);
  if (overruledS) parts.push(`which takes away ${duration(overruledS)} of a known seizure`);
  if (changes.some(({ before, after }) => before.comment !== after.comment)) parts.push("a comment changed");
  return parts.join(", ") || "no verdict changed";
}
