// Clicks the last word of a page, and reports what the page shows and plays.
const all = (selector) => [...document.querySelectorAll(selector)];
AudioBufferSourceNode.prototype.start = function (when, ...played) {
  const report = {
    played,
    seconds: this.buffer.duration,
    title: document.title,
    chosen: all("#details h3")[0].textContent,
    words: all("#text button").map((button) => button.textContent),
    phones: all("#phones button").map((button) => button.textContent),
    pictureWidth: all("#spectrogram img")[0].naturalWidth,
    markup: all("b, h1 i").length,
  };
  console.log(`REPORT ${JSON.stringify(report)}`);
};
addEventListener("load", () => all("#words button").at(-1).click());
