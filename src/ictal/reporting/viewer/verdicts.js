// Marks, which are verdicts on a span of one recording; and the events of the list, whose verdicts follow from them.
import { byId, overlaps, page, recordingsOn } from "./page.js";
import { undoable, valuesOf } from "./store.js";

const LEAST_S = 0.02;
const rounded = (seconds) => Math.round(seconds * 100) / 100;
const nameOf = (mark) => `mark ${mark.start} ${mark.end}`;

// In the recording's own time.
export function marksOf(recording) {
  const marks = [...valuesOf(recording.content)].filter(([name]) => name.startsWith("mark "));
  return marks.map(([, mark]) => mark).sort((first, second) => first.start - second.start);
}

export function marksOn(timeline) {
  return recordingsOn(timeline).flatMap((recording) =>
    marksOf(recording).map((mark) => {
      return { ...mark, timeline, start: mark.start + recording.offset, end: mark.end + recording.offset };
    }),
  );
}

// The part of a timeline's span that lies in a recording, in that one's time; or null.
export function pieceIn(recording, span) {
  const start = rounded(Math.max(0, span.start - recording.offset));
  const end = rounded(Math.min(recording.duration, span.end - recording.offset));
  return end - start >= LEAST_S ? { start, end } : null;
}

// What is left of a span outside the holes.
export function without(span, holes) {
  let rest = [span];
  for (const hole of holes) {
    rest = rest.flatMap((own) => (overlaps(own, hole) ? [{ ...own, end: hole.start }, { ...own, start: hole.end }] : [own]));
    rest = rest.filter((own) => own.end - own.start >= LEAST_S);
  }
  return rest;
}

// Takes a span out of a recording's marks, and then puts `mark` there, if one is given.
export function paint(keep, recording, span, mark) {
  for (const earlier of marksOf(recording).filter((own) => overlaps(own, span))) {
    keep(recording.content, nameOf(earlier), null);
    for (const rest of without(earlier, [span])) keep(recording.content, nameOf(rest), rest);
  }
  if (mark) keep(recording.content, nameOf(span), { ...mark, ...span });
}

// Gives an event of the list another verdict, comment or bounds. An open one that says nothing leaves no mark.
export function amend(event, changes) {
  const { verdict, comment, start, end } = { ...event, ...changes };
  const isBlank = verdict === "open" && !comment && !("start" in changes);
  const mark = isBlank ? null : { verdict, comment, reviewer: byId("reviewer").value };
  const alarm = verdict === "rejected" && event.alarm ? event.alarm : { start, end };
  const span = { start: Math.min(start, alarm.start), end: Math.max(end, alarm.end) };
  undoable((keep) => {
    for (const recording of recordingsOn(event.timeline)) {
      const [before, after] = [pieceIn(recording, event), pieceIn(recording, span)];
      if (before) paint(keep, recording, before, null);
      if (after) paint(keep, recording, after, mark);
    }
  });
}

// An alarm is accepted if a seizure is marked in it, and rejected only if all of it has been.
function judged(alarm, marks) {
  const own = marks.filter((mark) => overlaps(mark, alarm));
  const [seizures, rejections, notes] = ["accepted", "rejected", "open"].map((verdict) =>
    own.filter((mark) => mark.verdict === verdict),
  );
  const isCovered = (recording) => {
    const piece = pieceIn(recording, alarm);
    return !piece || !without(piece, marksOf(recording).filter((mark) => mark.verdict === "rejected")).length;
  };
  const event = { ...alarm, alarm, verdict: "open", comment: "", marks: [] };
  if (!seizures.length && rejections.length && recordingsOn(alarm.timeline).every(isCovered)) {
    return { ...event, verdict: "rejected", comment: rejections[0].comment, marks: rejections };
  }
  const bounds = seizures.length ? seizures : notes;
  if (!bounds.length) return event;
  const { verdict, comment, start } = bounds[0];
  return { ...event, verdict, comment, start, end: bounds.at(-1).end, marks: bounds };
}

// The model's events, strongest first; then the marks that belong to none of them.
export function listedEvents() {
  const marks = page.timelines.map((_, timeline) => (page.predicts ? [] : marksOn(timeline)));
  const events = page.events.map((alarm, number) => ({ ...judged(alarm, marks[alarm.timeline]), number: number + 1 }));
  const used = new Set(events.flatMap((event) => event.marks));
  return [...events, ...marks.flat().filter((mark) => !used.has(mark))];
}
