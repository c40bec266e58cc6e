// Follows a patient with a file from `ictal export --stream`.
//
// npm install --ignore-scripts && node stream.js live.onnx samples.f32 [onnxruntime-web]
//
// The samples are little-endian float32 microvolts: one of each channel, then the next of each, as a device sends them.
// They may come from a file or a pipe, such as /dev/stdin.
const fs = require("fs");
const [model, samples, runtime = "onnxruntime-node"] = process.argv.slice(2);
const ort = require(runtime);

// A pipe gives what has come so far, which may be less than a chunk. False once the device has closed.
function fill(chunk, device) {
  for (let filled = 0; filled < chunk.length; ) {
    const count = fs.readSync(device, chunk, filled, chunk.length - filled, null);
    if (count === 0) return false;
    filled += count;
  }
  return true;
}

async function follow() {
  const session = await ort.InferenceSession.create(fs.readFileSync(model));
  const [[nChannels, nSamples], [stateSize]] = session.inputMetadata.map((input) => input.shape);
  const chunk = Buffer.alloc(4 * nChannels * nSamples);
  const device = fs.openSync(samples);
  let state = new ort.Tensor("float32", new Float32Array(stateSize), [stateSize]);
  let wasInAlarm = false;

  while (fill(chunk, device)) {
    const values = new Float32Array(nChannels * nSamples);
    for (let sample = 0; sample < nSamples; sample++) {
      for (let channel = 0; channel < nChannels; channel++) {
        values[channel * nSamples + sample] = chunk.readFloatLE(4 * (sample * nChannels + channel));
      }
    }
    const eeg = new ort.Tensor("float32", values, [nChannels, nSamples]);
    const outputs = await session.run({ eeg, state });
    state = outputs.next_state;

    const [score, endS, alarm] = [outputs.score.data[0], outputs.end_s.data[0], outputs.alarm.data[0]];
    // A score of NaN: this window had no usable signal.
    if (!Number.isNaN(endS)) console.log(`window ${endS.toFixed(2)} ${score.toFixed(6)}`);
    if (alarm && !wasInAlarm) console.log(`ALARM ${endS.toFixed(2)}`);
    wasInAlarm = alarm > 0;
  }
}

follow();
