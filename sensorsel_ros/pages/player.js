// Plays a report's runs on the map. The data come from analysis/player.py.
(() => {
  const data = JSON.parse(byId("data").textContent);
  const [slider, chooser, button] = ["step", "run", "play"].map(byId);
  const TRAIL = data.error ? 12 : 60; // frames of an estimate that stay in view; fewer of each of several
  const LONGEST_PLAY = 60; // seconds; a longer run plays faster

  // A frame maps the number of each target that is there to its place. A lost estimate must not
  // shrink the view, so that holds only the truth.
  const show = siteMap(byId("map"), data.site, data.truth.flatMap(Object.values));
  show.truePaths([...new Set(data.truth.flatMap(Object.keys))].map((who) => data.truth.map((frame) => frame[who])));
  data.runs[data.run].names.forEach(colourOf);

  function draw() {
    const frame = Number(slider.value), run = data.runs[chooser.selectedIndex], off = run.errors[frame];
    const tracks = Object.entries(run.tracks[frame]), recent = run.tracks.slice(Math.max(frame - TRAIL, 0), frame + 1);
    show({
      awake: run.awake[frame],
      faulty: run.faulty,
      tracks: tracks.map(([who, own]) => [run.names[who], ...own]),
      trails: tracks.map(([who]) => recent.map((one) => one[who])),
      truth: Object.values(data.truth[frame]),
    });
    const error = off === null ? "" : data.error ? `, ${data.error} ${rounded(off)} m` : `, ${rounded(off)} m off`;
    byId("status").textContent = `${data.seconds[frame]} s${error}. Awake: ${namesOf(data.site, run.awake[frame])}`;
  }

  let timer = null;
  function pause() {
    clearInterval(timer);
    [timer, button.textContent] = [null, "Play"];
  }
  function play() {
    const last = Number(slider.max), began = performance.now();
    const first = Number(slider.value) < last ? Number(slider.value) : 0;
    const frameSeconds = Math.min(data.frameSeconds, LONGEST_PLAY / (last + 1));
    button.textContent = "Pause";
    timer = setInterval(() => {
      slider.value = first + Math.floor((performance.now() - began) / 1000 / frameSeconds);
      draw();
      if (Number(slider.value) === last) pause();
    }, 40);
  }
  button.onclick = () => (timer ? pause() : play());
  slider.oninput = () => (pause(), draw());
  chooser.onchange = draw;
  slider.max = data.seconds.length - 1;
  [slider.value, chooser.selectedIndex] = [data.frame, data.run];
  draw();
  byId("player").hidden = false;
})();
