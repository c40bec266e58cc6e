// Saves the verdicts as a table of labels, and loads one.
import { byId, overlaps, page, say } from "./page.js";
import { keep, undoable, valuesOf } from "./store.js";
import { listedEvents, marksOf, paint, pieceIn, without } from "./verdicts.js";

const LABELS = { accepted: "seizure", rejected: "background", open: "unreviewed" };
const allRecordings = page.timelines.flatMap((own, timeline) => own.recordings.map((one) => ({ ...one, timeline })));

export const reviewOf = (recording) => valuesOf(recording.content).get("throughout");
const workOn = (recording) => JSON.stringify([marksOf(recording), Boolean(reviewOf(recording))]);

export function hasUnsavedWork() {
  return allRecordings.some((own) => workOn(own) !== (valuesOf(own.content).get("saved") ?? "[[],false]"));
}

// A spreadsheet must not take a name for a formula.
function textCell(text) {
  return `"${text.replace(/^(?=[=+\-@'\t\r])/, "'").replaceAll('"', '""')}"`;
}

// What is open of an event is neither seizure nor background, also in a recording that was reviewed throughout.
function rowsOf(recording, events) {
  const marks = marksOf(recording);
  const whole = reviewOf(recording);
  if (!marks.length && !whole) return [];
  const open = events.filter((event) => event.timeline === recording.timeline && event.alarm && event.verdict === "open");
  const pieces = open.map((event) => pieceIn(recording, event.alarm)).filter(Boolean);
  const spans = [...marks, ...pieces.flatMap((piece) => without({ ...piece, verdict: "open" }, marks))];
  spans.sort((first, second) => first.start - second.start);
  return (spans.length ? spans : [{ verdict: "rejected" }]).map((span) => [
    textCell(recording.name),
    textCell(recording.patient),
    span.start?.toFixed(2) ?? "",
    span.end?.toFixed(2) ?? "",
    LABELS[span.verdict],
    whole ? "throughout" : "partly",
    textCell(span.reviewer || whole?.reviewer || byId("reviewer").value),
    textCell(span.comment ?? ""),
    recording.content,
  ]);
}

export function saveTable() {
  const events = listedEvents();
  const rows = allRecordings.flatMap((recording) => rowsOf(recording, events));
  const lines = ["file,patient,start,end,label,reviewed,reviewer,comment,content", ...rows.map((row) => row.join())];
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(["\ufeff", lines.join("\r\n"), "\r\n"], { type: "text/csv" }));
  link.download = "review.csv";
  link.click();
  for (const recording of allRecordings) keep(recording.content, "saved", workOn(recording));
  say(byId("reviewer").value ? "Saved as review.csv." : "Saved as review.csv, without a reviewer's name.");
}

// Rows by their headings. A spreadsheet may have saved it with semicolons.
function parsedRows(text) {
  const delimiter = text.match(/[,;\t]/)?.[0] ?? ",";
  const cell = new RegExp(`(?:"((?:[^"]|"")*)"|([^${delimiter}\\r\\n]*))(${delimiter}|[\\r\\n]+|$)`, "gy");
  const lines = [[]];
  for (const [, quoted, plain, ending] of text.matchAll(cell)) {
    lines.at(-1).push((quoted?.replaceAll('""', '"') ?? plain).replace(/^'/, ""));
    if (ending !== delimiter) lines.push([]);
  }
  const [headings, ...rows] = lines.filter((cells) => cells.some(Boolean));
  return rows.map((cells) => Object.fromEntries(headings.map((heading, at) => [heading, cells[at] ?? ""])));
}

// Null for a row that is not understood. One without times has no span.
function understood(row) {
  const verdict = Object.keys(LABELS).find((own) => LABELS[own] === row.label);
  const [start, end] = [row.start, row.end].map((text) => Number(text?.replace(",", ".")));
  const isWhole = row.start === "" && row.end === "" && verdict !== "accepted";
  if (!row.file || !verdict || !(isWhole || (0 <= start && start < end))) return null;
  const mark = { verdict, comment: row.comment ?? "", reviewer: row.reviewer ?? "" };
  return { ...row, mark, span: isWhole ? null : { start, end } };
}

// A row belongs to the recording with its content; or where it gives none, with its name.
export function loadTable(text) {
  const rows = parsedRows(text).map(understood);
  if (!rows.length || rows.includes(null)) {
    return say(`Nothing was loaded: line ${rows.indexOf(null) + 2} is not one of a saved review. Choose a review.csv.`);
  }
  const wasSaved = !hasUnsavedWork();
  let strangers = 0;
  let replaced = 0;
  undoable((keepOne) => {
    for (const { file, content, reviewed, span, mark } of rows) {
      const recording = allRecordings.find((own) => (content ? own.content === content : own.name === file));
      strangers += !recording;
      if (recording && reviewed === "throughout") keepOne(recording.content, "throughout", { reviewer: mark.reviewer });
      if (!recording || !span) continue;
      const earlier = marksOf(recording).filter((own) => overlaps(own, span));
      if (mark.verdict === "open" && (!mark.comment || earlier.length)) continue;
      replaced += earlier.filter((own) => own.verdict !== mark.verdict).length;
      paint(keepOne, recording, span, mark);
    }
  });
  if (wasSaved && !replaced) for (const recording of allRecordings) keep(recording.content, "saved", workOn(recording));
  let message = `Loaded ${rows.length - strangers} row(s).`;
  if (replaced) message += ` They replace ${replaced} other verdict(s); Undo takes that back.`;
  if (strangers) message += ` ${strangers} row(s) are of recordings that are not here, so keep that table too.`;
  say(message);
}
