// Asks the server for the latest state a few times a second, and shows it. See live.py.
(() => {
  const PAUSE = 150; // milliseconds between an answer and the next request
  const TRAIL = 60; // points
  const map = new SiteMap(byId("map"), {
    key: ["asleep", "awake", "soon", "faulty", "flat", "view", "link", "track"],
    onChoose: () => drawChosen(),
  });
  let site = null;
  let state = null;
  let trails = new Map(); // by target
  let farthest = []; // places of targets that the view has grown to hold
  let answeredAt = null;

  const get = async (path) => (await fetch(path, { signal: AbortSignal.timeout(5000) })).json();
  const percent = (share) => (share === undefined ? "" : `${Math.ceil(100 * share)}%`);
  const setText = (element, text) => element.textContent !== text && (element.textContent = text);

  // Fills a table from items with a `name`, a `text`, and perhaps a `choice` and a `colour`.
  // Rows stay, and only their words change, or a click could begin on one and end on another.
  function fill(id, items) {
    const table = byId(id);
    items.forEach((item, n) => {
      const row = table.rows[n] ?? table.appendChild(html("tr", {}, html("td"), html("td")));
      const [first, second] = row.cells;
      if (item.choice && !first.firstElementChild) first.replaceChildren(html("button"));
      const name = item.choice ? first.firstElementChild : first;
      setText(name, item.name);
      setText(second, item.text);
      name.style.color = item.colour ?? "";
      row.onclick = item.choice ? () => map.choose(item.choice) : null;
    });
    while (table.rows.length > items.length) table.deleteRow(-1);
    table.closest("section").hidden = !items.length;
  }

  function sensorState(sensor) {
    if (sensor in state.troubles) return state.troubles[sensor];
    const next = state.plan.findIndex((awake) => awake.includes(sensor));
    return next === 0 ? "awake" : next > 0 ? "wakes soon" : "asleep";
  }

  const placeOf = ([, x, y, long, short]) => `${x.toFixed(2)}, ${y.toFixed(2)} ± ${rounded(Math.max(long, short))} m`;

  function drawMap(isNewStep, wentBack) {
    // Without an area, the view grows to hold wherever the targets go.
    const places = state.tracks.map((track) => track.slice(1, 3));
    const outside = site.area || map.viewport.zoom > 1 ? [] : places.filter((place) => !map.viewport.shows(place));
    if (outside.length) {
      farthest = [...farthest.slice(-50), ...outside];
      map.hold(farthest);
    }
    if (isNewStep) {
      const before = (name) => (wentBack ? [] : (trails.get(name) ?? []).slice(-TRAIL));
      trails = new Map(state.tracks.map(([name], n) => [name, [...before(name), places[n]]]));
    }
    const [awake = [], ...later] = state.plan;
    const isAwake = new Set(awake);
    const soon = later.flat().filter((sensor) => !isAwake.has(sensor));
    const faulty = Object.keys(state.troubles).map(Number).filter((sensor) => state.batteries[sensor] !== 0);
    const flat = Object.keys(state.batteries).map(Number).filter((sensor) => state.batteries[sensor] === 0);
    map.show({
      states: statesOf({ soon, awake, faulty, flat }),
      tracks: state.tracks,
      trails: state.tracks.map(([name]) => trails.get(name) ?? []),
      links: state.links[0] ?? [],
    });
  }

  function matches() {
    const wanted = byId("search").value.trim().toLowerCase();
    const found = (item) => item.name.toLowerCase().includes(wanted);
    const tracks = state.tracks.map((track) => {
      const [name] = track;
      const text = [placeOf(track), state.targets[name]?.trouble].filter(Boolean).join(", ");
      return { name: name || "target", text, choice: { target: name }, colour: colourOf(name) };
    });
    const sensors = site.ids.map((name, sensor) => {
      const text = [sensorState(sensor), percent(state.batteries[sensor] || undefined)].filter(Boolean).join(", ");
      return { name, text, choice: { sensor } };
    });
    return { tracks: tracks.filter(found), sensors: sensors.filter(found) };
  }

  function drawLists() {
    const { tracks, sensors } = matches();
    const isTroubled = (item) => item.choice.sensor in state.troubles;
    fill("tracks", tracks);
    fill("faulty", sensors.filter(isTroubled));
    fill("sensors", sensors.filter((item) => !isTroubled(item)));
    fill("plan", state.plan.map((awake, ahead) => {
      const links = (state.links[ahead] ?? []).map(([sensor, name]) => `${site.ids[sensor]} to ${name || "any new"}`);
      const name = ahead ? `in ${rounded(ahead * site.dt, 3)} s` : "now";
      return { name, text: links.length ? links.join(", ") : namesOf(site, awake, Infinity) };
    }));
    byId("no-match").hidden = tracks.length + sensors.length > 0;
  }

  function aboutSensor(sensor) {
    const place = site.sensors[sensor];
    const unlisted = site.batteries[sensor] === null ? "has none" : "is not among the emptiest";
    return {
      State: sensorState(sensor),
      Battery: percent(state.batteries[sensor]) || unlisted,
      "Last reading": state.readings[sensor] ?? "none so far",
      Position: isKnown(place) ? `${place[0].toFixed(2)}, ${place[1].toFixed(2)} m` : "not given",
    };
  }

  function aboutTarget(name) {
    const track = state.tracks.find(([other]) => other === name);
    const { trouble, battery, reading } = state.targets[name] ?? {};
    return {
      State: track ? trouble || "tracked" : "no longer tracked",
      Battery: battery === null || battery === undefined ? "not known" : percent(battery),
      "Last reading": reading ?? "none so far",
      Position: track ? placeOf(track) : "not known",
    };
  }

  function drawChosen() {
    const choice = map.chosen;
    const isSensor = choice && "sensor" in choice;
    const facts = !choice ? {} : isSensor ? aboutSensor(choice.sensor) : aboutTarget(choice.target);
    setText(byId("chosen-name"), !choice ? "" : isSensor ? site.ids[choice.sensor] : choice.target || "The target");
    fill("facts", Object.entries(facts).map(([name, text]) => ({ name, text })));
  }

  function sayOld(words) {
    byId("old").hidden = !words;
    setText(byId("old"), words);
    document.body.classList.toggle("is-old", Boolean(words));
  }

  async function update() {
    const before = state;
    const fresh = await get("state");
    const isNewSite = fresh.version !== before?.version;
    if (isNewSite) site = await get("site");
    state = fresh;
    answeredAt = new Date();
    byId("live").hidden = !site;
    setText(byId("status"), state.status);
    byId("warnings").replaceChildren(...state.warnings.map((textContent) => html("p", { className: "note", textContent })));
    sayOld(state.old);
    if (!site || !state.tracks) return;
    if (isNewSite) {
      farthest = [];
      map.setSite(site);
    }
    drawMap(state.stamp !== before?.stamp, isNewSite || state.stamp < before.stamp);
    drawLists();
    drawChosen();
  }

  async function poll() {
    try {
      if (!document.hidden) await update();
    } catch (error) {
      if (!["TypeError", "TimeoutError"].includes(error.name)) throw error;
      const when = answeredAt ? ` This picture is from ${answeredAt.toLocaleTimeString()}.` : "";
      sayOld(`${state?.hasEnded ? "The run has ended." : "The page has lost its server."}${when}`);
    } finally {
      setTimeout(poll, PAUSE);
    }
  }

  byId("search").oninput = () => {
    drawLists();
    const found = Object.values(matches()).flat();
    const exact = found.filter((item) => item.name === byId("search").value.trim());
    const [only, another] = exact.length ? exact : found;
    if (only && !another) map.choose(only.choice);
  };
  poll();
})();
