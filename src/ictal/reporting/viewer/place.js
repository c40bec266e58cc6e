// Keeps the reader's place, selection and settings through a reload of this tab.
import { byId, MENUS, page, view } from "./page.js";

const PLACE_KEY = `ictal-place/${location.pathname}`;
const contentOf = (timeline) => page.timelines[timeline]?.recordings[0].content;

export function keepPlace() {
  const { timeline, start, selected } = view;
  const place = { timeline, start, content: contentOf(timeline), menus: MENUS.map((id) => byId(id).value) };
  if (selected?.timeline === timeline) place.selected = { timeline, start: selected.start, end: selected.end, title: selected.title };
  try {
    sessionStorage.setItem(PLACE_KEY, JSON.stringify(place));
  } catch {
    // A browser that keeps nothing starts at the first event again.
  }
}

// The place before a reload, or null. The page may have been written anew since, with other recordings.
export function keptPlace() {
  if (performance.getEntriesByType("navigation")[0]?.type === "navigate") return null;
  try {
    const place = JSON.parse(sessionStorage.getItem(PLACE_KEY));
    return place && place.content === contentOf(place.timeline) ? place : null;
  } catch {
    return null;
  }
}
