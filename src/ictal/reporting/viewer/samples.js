// Loads the EEG a minute at a time, from the page itself or from the folder beside it. `chunks.py` packs it.
import { byId, page } from "./page.js";

const LOST = 65535;
const MOST_KEPT = 40;
const chunks = new Map();
const arrived = new Map();
window.ictalEeg = (name, text) => arrived.set(name, text);

// A page that is opened as a file may not fetch, but it may load scripts.
function packedText(name) {
  if (!page.is_folder) return Promise.resolve(byId(`eeg-${name}`)?.textContent);
  return new Promise((resolve) => {
    const script = document.createElement("script");
    script.src = `eeg/${name}.js`;
    script.onload = script.onerror = () => {
      resolve(arrived.get(name));
      arrived.delete(name);
      script.remove();
    };
    document.head.append(script);
  });
}

// Each signal's microvolts; NaN where none were recorded.
async function unpacked(text, count) {
  if (!text) return null;
  const binary = atob(text);
  const packed = new Uint8Array(binary.length);
  for (let at = 0; at < binary.length; at++) packed[at] = binary.charCodeAt(at);
  const buffer = await new Response(new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"))).arrayBuffer();
  const scales = new Float32Array(buffer, 0, 2 * count);
  const bytes = new Uint8Array(buffer, 8 * count);
  const length = bytes.length / 2 / count;
  return Array.from({ length: count }, (_, signal) => {
    const values = new Float32Array(length);
    let steps = 0;
    for (let at = 0; at < length; at++) {
      const code = bytes[signal * length + at] + 256 * bytes[(count + signal) * length + at];
      if (code !== LOST) steps += code % 2 ? -(code + 1) / 2 : code / 2;
      values[at] = code === LOST ? NaN : scales[signal] + steps * scales[count + signal];
    }
    return values;
  });
}

function chunk(recording, number) {
  const name = `${recording.eeg}-${number}`;
  if (!chunks.has(name)) {
    chunks.set(name, packedText(name).then((text) => unpacked(text, recording.signals.length)));
    if (chunks.size > MOST_KEPT) chunks.delete(chunks.keys().next().value);
  }
  return chunks.get(name);
}

// Each signal from `start` to `end`, in the recording's own time; NaN where this page has no EEG.
export async function samplesOf(recording, start, end) {
  const signals = recording.signals.map(() => new Float32Array(Math.round((end - start) * recording.rate)).fill(NaN));
  for (let number = Math.floor(start / page.chunk_s); number * page.chunk_s < end; number++) {
    const held = await chunk(recording, number);
    const shift = Math.round((number * page.chunk_s - start) * recording.rate);
    const first = Math.max(0, -shift);
    held?.forEach((values, at) => {
      const wanted = values.subarray(first, Math.max(first, signals[at].length - shift));
      if (wanted.length) signals[at].set(wanted, first + shift);
    });
  }
  const next = Math.ceil(end / page.chunk_s);
  if (next * page.chunk_s < recording.duration) chunk(recording, next); // so that the next page need not wait
  return signals;
}
