// Sends the microphone to the server in vosk-server's protocol, and shows what comes back.
const [toggle, status, level, said, partial] =
  ["toggle", "status", "level", "said", "partial"].map((id) => document.getElementById(id));
const transcript = document.querySelector("main");

const BARS = 32;
const MICROPHONE_PROBLEMS = {
  NotAllowedError: "The microphone was refused. Allow it for this page in the browser's settings.",
  NotFoundError: "No microphone was found. Connect one, and press Start again.",
  NotReadableError: "The microphone cannot be read. Another program may be using it.",
};

let stop = null; // while it listens, what ends the audio

function element(tag, text = "") {
  return Object.assign(document.createElement(tag), { textContent: text });
}

function report(text, isProblem = false) {
  status.textContent = text;
  status.classList.toggle("problem", isProblem);
}

function setStop(action) {
  stop = action;
  toggle.textContent = stop ? "Stop" : "Start";
  toggle.disabled = false;
  document.body.classList.toggle("listening", Boolean(stop));
  level.replaceChildren(...Array.from({ length: BARS }, () => element("i")));
}

function showLevel(samples) {
  const power = samples.reduce((sum, sample) => sum + sample * sample, 1) / samples.length;
  const decibels = 10 * Math.log10(power / 32768 ** 2);
  level.append(level.firstChild);
  level.lastChild.style.height = `${Math.max(0, Math.min(100, 2 * (decibels + 60)))}%`;
}

function showWord({ word, conf }) {
  const shown = element("span", word);
  shown.title = `${Math.round(100 * conf)}%`;
  shown.className = conf < 0.6 ? "doubtful" : conf < 0.9 ? "unsure" : "";
  return shown;
}

function showReply(reply) {
  const { scrollHeight, scrollTop, clientHeight } = transcript;
  partial.textContent = reply.partial ?? "";
  if (reply.result) {
    const seconds = Math.floor(reply.result[0].start);
    const clock = `${Math.floor(seconds / 60)}:${String(seconds % 60).padStart(2, "0")}`;
    const [row, words] = [element("li"), element("p")];
    words.dir = "auto";
    words.append(...reply.result.flatMap((word) => [" ", showWord(word)]).slice(1));
    row.append(element("time", clock), words);
    said.append(row);
  }
  if (scrollHeight - scrollTop - clientHeight < 40) transcript.scrollTop = transcript.scrollHeight;
}

// Calls `hear` with each block of samples. Returns their rate, and a function that ends them.
async function openMicrophone(hear, onLost) {
  if (!navigator.mediaDevices) {
    throw new Error("Browsers give the microphone only to pages on localhost or HTTPS.");
  }
  const audio = { echoCancellation: false, noiseSuppression: false };
  const media = await navigator.mediaDevices.getUserMedia({ audio });
  const [track] = media.getTracks();
  const context = new AudioContext();
  const close = () => {
    track.stop();
    if (context.state !== "closed") context.close();
  };
  try {
    await context.audioWorklet.addModule("capture.js");
  } catch {
    close();
    throw new Error("The server cannot be reached. Is kaldipy serve still running?");
  }
  const mono = { channelCount: 1, channelCountMode: "explicit", numberOfOutputs: 0 };
  const capture = new AudioWorkletNode(context, "capture", mono);
  capture.port.onmessage = ({ data }) => track.readyState === "live" && hear(data);
  track.onended = onLost;
  context.createMediaStreamSource(media).connect(capture);
  return { rate: context.sampleRate, close };
}

async function start() {
  const early = []; // what is heard before the socket opens
  let socket = null;
  const send = (message) =>
    socket?.readyState === WebSocket.OPEN ? socket.send(message) : early.push(message);
  const hear = (samples) => {
    showLevel(samples);
    send(samples);
  };
  const microphone = await openMicrophone(hear, () => stop?.());
  send(JSON.stringify({ config: { sample_rate: microphone.rate, words: 1, max_alternatives: 0 } }));

  socket = new WebSocket(new URL(".", location).href.replace(/^http/, "ws"));
  socket.onmessage = ({ data }) => showReply(JSON.parse(data));
  socket.onopen = () => {
    early.splice(0).forEach(send);
    report("Listening.");
    setStop(() => {
      toggle.disabled = true;
      microphone.close();
      send(JSON.stringify({ eof: 1 }));
    });
  };
  socket.onclose = ({ code, reason }) => {
    microphone.close();
    setStop(null);
    if (code === 1000) report("Stopped. Press Start to go on.");
    else report(`The connection closed: ${reason || "the server has stopped"}.`, true);
  };
}

toggle.onclick = () => {
  if (stop) return stop();
  toggle.disabled = true;
  report("Waiting for the microphone…");
  start().catch((error) => {
    setStop(null);
    report(MICROPHONE_PROBLEMS[error.name] ?? error.message, true);
  });
};
setStop(null);
