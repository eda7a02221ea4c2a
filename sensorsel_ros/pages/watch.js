// Asks the server for the latest state a few times a second, and shows it. See live.py.
(() => {
  const PAUSE = 150, TRAIL = 60; // milliseconds between an answer and the next request; points
  const ROWS = 12; // of a list beside the map
  let site = null, version = null, show = null, seen = [], trails = new Map(), stamp = null;
  const get = async (path) => (await fetch(path, { signal: AbortSignal.timeout(5000) })).json();

  function cell(row, text, colour) {
    Object.assign(row.insertCell(), { textContent: text }).style.color = colour ?? "";
  }
  function fill(id, items, write) {
    const table = byId(id);
    table.replaceChildren();
    for (const item of items.slice(0, ROWS)) write(table.insertRow(), item);
    if (items.length > ROWS) cell(table.insertRow(), `and ${items.length - ROWS} more`);
    table.parentElement.hidden = !items.length;
  }
  function say(text, warnings) {
    byId("status").textContent = text;
    byId("warnings").replaceChildren(...warnings.map((warning) =>
      Object.assign(document.createElement("p"), { className: "note", textContent: warning })));
  }

  function drawMap(state) {
    // Without an area, the view grows to hold wherever the targets go.
    const outside = site.area ? [] : state.tracks.map((track) => track.slice(1, 3)).filter((p) => !show.holds(p));
    if (outside.length) {
      seen = [...seen.slice(-50), ...outside];
      show = siteMap(byId("map"), site, seen);
    }
    if (state.stamp !== stamp) {
      const before = state.stamp > stamp ? trails : new Map();
      trails = new Map(state.tracks.map(([name, x, y]) => [name, [...(before.get(name) ?? []).slice(-TRAIL), [x, y]]]));
      stamp = state.stamp;
    }
    show({
      awake: state.plan[0] ?? [],
      soon: state.plan.slice(1).flat(),
      faulty: state.faulty.map(([sensor]) => sensor),
      tracks: state.tracks,
      trails: state.tracks.map(([name]) => trails.get(name) ?? []),
    });
  }

  function drawLists(state) {
    fill("tracks", state.tracks, (row, [name, x, y, ...axes]) => {
      cell(row, name || "target", colourOf(name));
      cell(row, `${x.toFixed(2)}, ${y.toFixed(2)} ± ${rounded(Math.max(axes[0], axes[1]))} m`);
    });
    fill("plan", [...state.plan.entries()], (row, [ahead, awake]) => {
      cell(row, ahead ? `in ${rounded(ahead * site.dt, 3)} s` : "now");
      cell(row, namesOf(site, awake, 8));
    });
    fill("faulty", state.faulty, (row, [sensor, fault]) => [site.ids[sensor], fault].forEach((text) => cell(row, text)));
    fill("batteries", state.batteries, (row, [sensor, share]) => {
      cell(row, site.ids[sensor]);
      row.insertCell().append(Object.assign(document.createElement("meter"), { value: share, low: 0.2, optimum: 1 }),
        ` ${Math.round(100 * share)}%`);
    });
  }

  async function update() {
    const state = await get("state");
    if (state.version !== version) {
      [site, version, seen, stamp] = [await get("site"), state.version, [], null];
      show = site && siteMap(byId("map"), site, seen);
    }
    byId("live").hidden = !site;
    if (site) [drawMap, drawLists].forEach((draw) => draw(state));
    say(state.status, state.warnings);
  }
  async function poll() {
    try {
      if (!document.hidden) await update();
    } catch {
      say("The page has lost its server, so this is the last that it saw.", []);
    }
    setTimeout(poll, PAUSE);
  }
  poll();
})();
