// Keeps the verdicts. Each has a key of its own under its recording's content, so no tab or page writes over another's.
const PREFIX = "ictal-review/";
const entries = new Map(); // by recording: its values by name
const history = [];
export const storage = { isKept: true };

function remember(key, text) {
  const [recording, name] = key.slice(PREFIX.length).split("/");
  if (!entries.has(recording)) entries.set(recording, new Map());
  if (text === null) entries.get(recording).delete(name);
  else entries.get(recording).set(name, JSON.parse(text));
}

export function valuesOf(recording) {
  return entries.get(recording) ?? new Map();
}

// A value of null deletes.
export function keep(recording, name, value) {
  const key = `${PREFIX}${recording}/${name}`;
  const text = value === null ? null : JSON.stringify(value);
  remember(key, text);
  try {
    if (text === null) localStorage.removeItem(key);
    else localStorage.setItem(key, text);
  } catch {
    storage.isKept = false;
  }
}

// Runs `edit`, which is given a `keep` whose changes are undone together.
export function undoable(edit) {
  const changes = [];
  edit((recording, name, value) => {
    changes.unshift({ recording, name, before: valuesOf(recording).get(name) ?? null });
    keep(recording, name, value);
  });
  if (changes.length) history.push(changes);
}

export function undo() {
  const changes = history.pop() ?? [];
  for (const { recording, name, before } of changes) keep(recording, name, before);
  return changes.length > 0;
}

// Reads what is kept, and calls `onChange` whenever another tab changes it.
export function openStore(onChange) {
  try {
    localStorage.setItem("ictal-trial", "");
    localStorage.removeItem("ictal-trial");
    for (const key of Object.keys(localStorage)) {
      if (key.startsWith(PREFIX)) remember(key, localStorage.getItem(key));
    }
  } catch {
    storage.isKept = false;
  }
  addEventListener("storage", (change) => {
    if (change.key === null) storage.isKept = false; // it was cleared, and only this tab still has the verdicts
    else if (change.key.startsWith(PREFIX)) remember(change.key, change.newValue);
    onChange();
  });
}
