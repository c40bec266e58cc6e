// Upgrades the verdicts that a page of ictal 0.2.0 kept in the browser.
import { reviewedThroughout } from "./actions.js";
import { judged, onTimeline, partIn } from "./events.js";
import { allRecordings, page } from "./page.js";
import { piecesOf } from "./review.js";
import { keepReview, reviewOf } from "./store.js";

// Its marks are today's. But its "Reviewed throughout", which has no version, did not keep which events were open: each
// page took its own. So those of this page become marks, as do the known seizures without any mark, which it dropped.
// Returns the names of the recordings that were upgraded.
export function upgradeReviews() {
  const upgraded = [];
  for (const recording of allRecordings) {
    const review = reviewOf(recording);
    if (!review.throughout || review.throughout.version) continue;
    const hasNoMark = (span) => {
      const part = partIn(recording, span);
      return part && piecesOf(review, part).every((piece) => piece.isRest);
    };
    const seizures = recording.seizures.map(([start, end]) => onTimeline(recording, { start, end })).filter(hasNoMark);
    const open = page.events.filter((alarm) => judged(alarm).verdict !== "accepted");
    keepReview(recording, reviewedThroughout(recording, review, review.throughout.reviewer, seizures, open));
    upgraded.push(recording.short_name);
  }
  return upgraded;
}
