// Why an event fired: the planes that the network was given, and the bands and seconds that moved its score.
import { blank, box, byId, clock, COLOURS, element, label, page, picture } from "./page.js";

const AXIS_PX = 34;
let shown;

async function drawPlane(canvas, url, seconds) {
  const image = await picture(url);
  const { pen, width, height } = blank(canvas);
  pen.imageSmoothingEnabled = false;
  pen.drawImage(image, AXIS_PX, 0, width - AXIS_PX, height - 14);
  for (const share of [0.05, 0.35, 0.65, 0.92]) {
    const row = Math.floor(share * page.freqs.length);
    const y = (height - 14) * (1 - (row + 0.5) / page.freqs.length);
    label(pen, `${Math.round(page.freqs[row])} Hz`, AXIS_PX - 2, y, "right");
  }
  label(pen, "0 s", AXIS_PX, height - 6);
  label(pen, `${seconds / 2} s`, (width + AXIS_PX) / 2, height - 6, "center");
  label(pen, `${seconds} s`, width, height - 6, "right");
}

// A bar for each effect, and the strongest in orange.
function drawEffects(canvas, effects) {
  const { pen, width, height } = blank(canvas);
  pen.font = "9px system-ui, sans-serif";
  const strongest = Math.max(...effects.map((own) => own.effect), 1e-6);
  const column = (width - AXIS_PX) / effects.length;
  effects.forEach(({ start, end, effect }, at) => {
    const tall = Math.max(1, (effect / strongest) * (height - 16));
    const colour = effect >= strongest / 2 ? COLOURS.open : "#8a919c";
    box(pen, colour, AXIS_PX + at * column + 1, height - 14 - tall, column - 2, tall);
    label(pen, column > 28 ? `${start}–${end}` : start, AXIS_PX + (at + 0.5) * column, height - 6, "center");
  });
  label(pen, `+${strongest.toFixed(1)}`, AXIS_PX - 2, 7, "right");
}

function addFigure(caption, className) {
  const canvas = element("canvas", className);
  byId("why").append(element("figure", "", element("figcaption", "", caption), canvas));
  return canvas;
}

export function drawWhy(event) {
  const why = event?.why;
  if (shown === (why ?? null)) return;
  shown = why ?? null;
  if (!why) return byId("why").replaceChildren("Choose an event whose EEG is here, to see why it fired.");
  const where = `${why.channel}, for ${why.seconds} s from ${clock(event.timeline, why.start)}.`;
  byId("why").replaceChildren(element("strong", "", "Why it fired"), element("p", "", `${where} ${why.text}`));
  drawEffects(addFigure("What each band adds to the logit (Hz)", "effects"), why.bands);
  drawEffects(addFigure("What each second adds, in those bands", "effects"), why.times);
  for (const [name, url] of why.planes) drawPlane(addFigure(`Plane: ${name}`, "plane"), url, why.seconds);
}
