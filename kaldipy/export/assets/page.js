"use strict";
// Words reach the page only through textContent, so none is ever read as markup.
const byId = (id) => document.getElementById(id);
const { transcript, sound, tiles } = JSON.parse(byId("data").textContent);
const words = transcript.segments.flatMap((segment) => segment.words);
const buttonsOf = new Map();
let pixelsPerSecond, context, decoded, playing;

function add(parent, tag, text = "", className = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text;
  element.className = className;
  return element;
}

function place(element, { start, end }) {
  element.classList.add("timed");
  element.style.setProperty("--start", start);
  element.style.setProperty("--end", end);
  return element;
}

const percent = (share) => `${Math.round(100 * share)}%`;
const clock = (time) => `${Math.floor(time / 60)}:${(time % 60).toFixed(1).padStart(4, "0")}`;
const tone = ({ confidence }) =>
  (confidence ?? 1) >= 0.8 ? "sure" : confidence >= 0.5 ? "unsure" : "doubtful";

// Sound

async function play({ start, end }) {
  if (!sound) return;
  context ??= new AudioContext();
  decoded ??= context.decodeAudioData(bytesOf(sound));
  const source = new AudioBufferSourceNode(context, { buffer: await decoded });
  playing?.stop();
  playing = source;
  source.connect(context.destination);
  source.onended = () => playing === source && stop();
  source.start(0, start, end - start);
  byId("play").textContent = "Stop";
  follow(source, context.currentTime - start);
}

function bytesOf(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return bytes.buffer;
}

function stop() {
  playing?.stop();
  playing = null;
  byId("play").textContent = "Play";
  byId("cursor").hidden = true;
}

function follow(source, origin) {
  if (playing !== source) return;
  const now = context.currentTime - origin;
  place(byId("cursor"), { start: now, end: now }).hidden = false;
  reveal({ start: now, end: now });
  requestAnimationFrame(() => follow(source, origin));
}

// The timeline

function reveal({ start, end }) {
  const { scrollLeft, clientWidth } = byId("scroller");
  if (start * pixelsPerSecond < scrollLeft || end * pixelsPerSecond > scrollLeft + clientWidth) {
    byId("scroller").scrollLeft = start * pixelsPerSecond - clientWidth / 8;
  }
}

function zoom(scale) {
  const scroller = byId("scroller");
  const left = scroller.scrollLeft / (pixelsPerSecond ?? scale);
  pixelsPerSecond = scale;
  byId("zoom").value = Math.log2(scale);
  byId("tracks").style.setProperty("--second", `${scale}px`);
  scroller.scrollLeft = left * scale;
  const step = [0.5, 1, 2, 5, 10].find((seconds) => seconds * scale >= 90);
  byId("ruler").replaceChildren();
  for (let start = 0; start < transcript.duration; start += step) {
    place(add(byId("ruler"), "span", clock(start)), { start, end: start + step });
  }
}

function drawTimeline() {
  byId("tracks").style.setProperty("--duration", transcript.duration);
  for (const tile of tiles) {
    const image = place(add(byId("spectrogram"), "img"), tile);
    Object.assign(image, { alt: "", src: `data:image/png;base64,${tile.png}` });
  }
  for (const word of words) {
    const button = place(addWord(byId("words"), word), word);
    if (word.confidence !== null) add(button, "small", percent(word.confidence));
    for (const phone of word.phones) {
      const cell = place(add(byId("phones"), "button", phone.text), phone);
      Object.assign(cell, { title: phone.text, tabIndex: -1, onclick: () => play(phone) });
    }
  }
  const fitting = byId("scroller").clientWidth / transcript.duration;
  zoom(Math.min(Math.max(fitting, 440), 1024));
}

// Words

function addWord(parent, word) {
  const button = add(parent, "button", word.text, tone(word));
  button.title = [word.text, ...word.alternatives.map(spelled)].join(" / ");
  button.onclick = () => {
    choose(word);
    reveal(word);
    play(word);
  };
  buttonsOf.set(word, [...(buttonsOf.get(word) ?? []), button]);
  return button;
}

const spelled = (rival) => rival.text || "(no word)";

function addBar(parent, label, share, className = "") {
  const bar = add(parent, "div", "", `bar ${className}`);
  add(bar, "span", label);
  add(bar, "i").style.setProperty("--share", percent(share));
  add(bar, "span", percent(share));
}

function choose(word) {
  document.querySelectorAll(".chosen").forEach((button) => button.classList.remove("chosen"));
  buttonsOf.get(word).forEach((button) => button.classList.add("chosen"));
  place(byId("selection"), word).hidden = false;
  const details = byId("details");
  const phones = word.phones.map((phone) => phone.text).join(" ");
  details.replaceChildren();
  add(details, "h3", word.text);
  add(details, "p", `${word.start.toFixed(2)} to ${word.end.toFixed(2)} s · ${phones}`, "note");
  if (word.confidence !== null) addBar(details, "Confidence", word.confidence, tone(word));
  if (word.alternatives.length) add(details, "h2", "Alternatives");
  for (const rival of word.alternatives) addBar(details, spelled(rival), rival.probability);
}

function drawText() {
  for (const segment of transcript.segments) {
    const paragraph = add(byId("text"), "p");
    add(paragraph, "time", clock(segment.start));
    if (segment.rejected) add(paragraph, "span", "Speech outside the grammar", "note");
    for (const word of segment.words) addWord(paragraph, word).after(" ");
  }
  if (!transcript.segments.length) add(byId("text"), "p", "No words were heard.", "note");
}

// Start

byId("selection").hidden = byId("cursor").hidden = true;
byId("summary").textContent = `${clock(transcript.duration)} · ${words.length} words`;
drawTimeline();
drawText();
const inView = words.filter((word) => word.end * pixelsPerSecond <= byId("scroller").clientWidth);
if (inView.length) choose(inView.reduce((a, b) => (b.confidence < a.confidence ? b : a)));

const playFrom = (pixel) => play({ start: pixel / pixelsPerSecond, end: transcript.duration });
byId("play").onclick = () => (playing ? stop() : playFrom(byId("scroller").scrollLeft));
byId("zoom").oninput = (event) => zoom(2 ** event.target.value);
byId("ruler").onclick = byId("spectrogram").onclick = (event) =>
  playFrom(Math.max(0, event.clientX - byId("tracks").getBoundingClientRect().left));
