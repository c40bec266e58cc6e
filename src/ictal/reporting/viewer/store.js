// Keeps each recording's review in the browser, under the hash of its samples, where all tabs and pages share it.
const PREFIX = "ictal-review/";
let entries = new Map(); // by recording: its values by name
export const storage = { isKept: true };

function remember(recording, name, value) {
  if (!entries.has(recording)) entries.set(recording, new Map());
  if (value === null) entries.get(recording).delete(name);
  else entries.get(recording).set(name, value);
}

export function valuesOf(recording) {
  return entries.get(recording) ?? new Map();
}

// A value of null deletes.
export function keep(recording, name, value) {
  remember(recording, name, value);
  try {
    if (value === null) localStorage.removeItem(`${PREFIX}${recording}/${name}`);
    else localStorage.setItem(`${PREFIX}${recording}/${name}`, JSON.stringify(value));
  } catch {
    storage.isKept = false;
  }
}

export function reviewOf(recording) {
  const values = valuesOf(recording.content);
  const marks = [...values].filter(([name]) => name.startsWith("mark ")).map(([, mark]) => mark);
  return { marks: marks.sort((first, second) => first.start - second.start), throughout: values.get("throughout") ?? null };
}

// Writes only the values that differ, so that a long review stays quick.
export function keepReview(recording, review) {
  const named = ({ marks, throughout }) => {
    return new Map([...marks.map((mark) => [`mark ${mark.start} ${mark.end}`, mark]), ["throughout", throughout]]);
  };
  const [before, after] = [named(reviewOf(recording)), named(review)];
  for (const name of new Set([...before.keys(), ...after.keys()])) {
    const value = after.get(name) ?? null;
    if (JSON.stringify(value) !== JSON.stringify(before.get(name))) keep(recording.content, name, value);
  }
}

// Reads what the browser keeps now. Every change starts with this, as a tab that slept has missed the others' news.
export function readStore() {
  if (!storage.isKept) return;
  entries = new Map();
  for (const key of Object.keys(localStorage).filter((name) => name.startsWith(PREFIX))) {
    const [recording, name] = key.slice(PREFIX.length).split("/");
    remember(recording, name, JSON.parse(localStorage.getItem(key)));
  }
}

// Reads what is kept, and calls `onChange` whenever another tab has changed it.
export function openStore(onChange) {
  try {
    localStorage.setItem("ictal-trial", "");
    localStorage.removeItem("ictal-trial");
  } catch {
    storage.isKept = false;
  }
  readStore();
  let timer;
  addEventListener("storage", (change) => {
    if (change.key === null) storage.isKept = false; // it was cleared, and only this tab still has the verdicts
    clearTimeout(timer); // one action may write many keys
    timer = setTimeout(() => {
      readStore();
      onChange();
    });
  });
}
