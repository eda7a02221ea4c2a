// Plays a report's runs on the map. The data come from analysis/player.py.
(() => {
  const data = JSON.parse(byId("player-data").textContent);
  const [slider, chooser, button] = ["step", "run", "play"].map(byId);
  const TRAIL = data.error ? 12 : 60; // frames of an estimate that stay in view; fewer of each of several
  const LONGEST_PLAY = 60; // seconds; a longer run plays faster
  const currentRun = () => data.runs[chooser.selectedIndex];

  // A frame maps the number of each target that is there to its place. A lost estimate must not
  // shrink the view, so that holds only the truth.
  byId("player").hidden = false;
  const map = new SiteMap(byId("map"), { key: ["asleep", "awake", "faulty", "view", "link", "track"], onChoose: describe });
  const targets = [...new Set(data.truth.flatMap(Object.keys))];
  const paths = targets.map((who) => data.truth.map((frame) => frame[who]));
  map.setSite(data.site, { points: paths.flat(), paths, pathWords: data.reference });
  data.runs[data.run].names.forEach(colourOf);

  function describe(choice) {
    const run = currentRun();
    let words = "Click a sensor or a target to see how it did.";
    if (choice && "sensor" in choice) {
      const fault = run.faults[choice.sensor] ? ` It was found ${run.faults[choice.sensor]}.` : "";
      words = `${data.site.ids[choice.sensor]} was awake in ${run.activations[choice.sensor]} of ${data.steps} steps.${fault}`;
    } else if (choice) {
      const track = map.moment.tracks.find(([name]) => name === choice.target);
      const place = track ? `is at ${track[1].toFixed(2)}, ${track[2].toFixed(2)} m` : "has no track just now";
      words = `${choice.target || "The target"} ${place}.`;
    }
    byId("about").textContent = words;
  }

  function draw() {
    const frame = Number(slider.value);
    const run = currentRun();
    const tracks = Object.entries(run.tracks[frame]);
    const recent = run.tracks.slice(Math.max(frame - TRAIL, 0), frame + 1);
    map.show({
      states: statesOf({ awake: run.awake[frame], faulty: Object.keys(run.faults).map(Number) }),
      tracks: tracks.map(([who, own]) => [run.names[who], ...own]),
      trails: tracks.map(([who]) => recent.map((one) => one[who])),
      links: run.links[frame],
      truth: Object.values(data.truth[frame]),
    });
    const off = run.errors[frame];
    const error = off === null ? "" : data.error ? `, ${data.error} ${rounded(off)} m` : `, ${rounded(off)} m off`;
    byId("status").textContent = `${data.seconds[frame]} s${error}. Awake: ${namesOf(data.site, run.awake[frame])}`;
    describe(map.chosen);
  }

  let timer = null;
  function pause() {
    clearInterval(timer);
    timer = null;
    button.textContent = "Play";
  }
  function play() {
    const last = Number(slider.max);
    const began = performance.now();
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
  slider.oninput = () => {
    pause();
    draw();
  };
  chooser.onchange = draw;
  slider.max = data.seconds.length - 1;
  slider.value = data.frame;
  chooser.selectedIndex = data.run;
  draw();
})();
