// Saves the reviews as a table of labels, and loads one. The table holds each review whole, and nothing else.
import { commit, inWords } from "./history.js";
import { allRecordings, byId, rounded, say } from "./page.js";
import { LABELS, within, withMarks } from "./review.js";
import { keep, readStore, reviewOf, valuesOf } from "./store.js";

const NO_WORK = "[[],false]";

function workOn(recording) {
  const { marks, throughout } = reviewOf(recording);
  return JSON.stringify([marks, Boolean(throughout)]);
}

export function hasUnsavedWork() {
  return allRecordings.some((recording) => workOn(recording) !== (valuesOf(recording.content).get("saved") ?? NO_WORK));
}

function noteSaved() {
  for (const recording of allRecordings) keep(recording.content, "saved", workOn(recording));
}

// A spreadsheet must not take a name for a formula.
function textCell(text) {
  return `"${text.replace(/^(?=[=+\-@'\t\r])/, "'").replaceAll('"', '""')}"`;
}

// A row for each mark. A recording that is all background has one row without times.
function rowsOf(recording) {
  const { marks, throughout } = reviewOf(recording);
  return (marks.length || !throughout ? marks : [{ verdict: "rejected" }]).map((span) => [
    textCell(recording.name),
    textCell(recording.patient),
    span.start?.toFixed(2) ?? "",
    span.end?.toFixed(2) ?? "",
    LABELS[span.verdict],
    throughout ? "throughout" : "partly",
    textCell(span.reviewer || throughout?.reviewer || byId("reviewer").value),
    textCell(span.comment ?? ""),
    recording.content,
  ]);
}

export function saveTable() {
  readStore();
  const rows = allRecordings.flatMap(rowsOf);
  const lines = ["file,patient,start,end,label,reviewed,reviewer,comment,content", ...rows.map((row) => row.join())];
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(["\ufeff", lines.join("\r\n"), "\r\n"], { type: "text/csv" }));
  link.download = "review.csv";
  link.click();
  noteSaved();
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
  const verdict = Object.keys(LABELS).find((key) => LABELS[key] === row.label);
  const [start, end] = [row.start, row.end].map((text) => rounded(Number(text?.replace(",", ".") || NaN)));
  const isWhole = row.start === "" && row.end === "" && verdict !== "accepted";
  if (!row.file || !verdict || !(isWhole || (0 <= start && start < end))) return null;
  const mark = { verdict, comment: row.comment ?? "", reviewer: row.reviewer ?? "" };
  return { ...row, mark, span: isWhole ? null : { start, end } };
}

// The review that a recording's rows give. Where rows overlap, a seizure counts most and background least, as in training.
function reviewFrom(recording, rows) {
  const whole = { start: 0, end: recording.duration };
  const isThroughout = rows.every((row) => row.reviewed === "throughout");
  let review = { marks: [], throughout: isThroughout ? { reviewer: rows[0].mark.reviewer, version: 2 } : null };
  for (const verdict of ["rejected", "open", "accepted"]) {
    for (const { mark, span } of rows.filter((row) => row.mark.verdict === verdict && (row.span || verdict === "open"))) {
      const marks = within([{ ...mark, ...(span ?? whole) }], whole);
      review = withMarks(review, marks, marks);
    }
  }
  return review;
}

// Each recording in the table gets the table's review in the place of its own. The others keep theirs.
// A row belongs to the recording with its content; or where it gives none, with its name.
export function loadTable(text) {
  const rows = parsedRows(text).map(understood);
  if (rows.includes(null)) {
    return say(`Nothing was loaded: line ${rows.indexOf(null) + 2} is not one of a saved review. Choose a review.csv.`);
  }
  if (!rows.length) return say("Nothing was loaded: the table has no rows.");
  const isAbout = (row, recording) => (row.content ? row.content === recording.content : row.file === recording.name);
  const rowsAbout = new Map(allRecordings.map((recording) => [recording, rows.filter((row) => isAbout(row, recording))]));
  const named = allRecordings.filter((recording) => rowsAbout.get(recording).length);
  const edits = commit(named, (recording) => reviewFrom(recording, rowsAbout.get(recording)));
  if (allRecordings.every((recording) => rowsAbout.get(recording).length || workOn(recording) === NO_WORK)) noteSaved();

  const loaded = new Set([...rowsAbout.values()].flat()).size;
  let message = `Loaded ${loaded} row(s) for ${named.length} recording(s): ${inWords(edits)}.`;
  if (edits.length) message += " Undo takes that back.";
  if (loaded < rows.length) message += ` ${rows.length - loaded} row(s) are of recordings that are not here, so keep that table too.`;
  say(message);
}
