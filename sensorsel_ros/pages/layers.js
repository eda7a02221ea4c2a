// Shows values over the site on the map, one layer at a time. The data come from layers.py.
(() => {
  const data = JSON.parse(byId("layers-data").textContent);
  const chooser = byId("layer");
  const key = data.spare.length ? ["sensor", "spare"] : ["sensor"];
  const map = new SiteMap(byId("layers-map"), { key, onChoose });
  map.setSite(data.site, { points: data.layers[0].corners, paths: data.paths, pathWords: data.pathWords });
  map.show({ states: statesOf({ spare: data.spare }) });

  // A click on a sensor that has layers of its own shows the first of those.
  function onChoose(choice) {
    const sensor = choice?.sensor;
    const own = data.layers.findIndex((layer) => sensor !== undefined && layer.sensor === sensor);
    if (own >= 0 && data.layers[chooser.selectedIndex].sensor !== sensor) {
      chooser.selectedIndex = own;
      map.setHeat(data.layers[own]);
    }
    byId("layers-about").textContent = sensor === undefined ? "Click a sensor to learn more of it." : data.about[sensor];
  }

  function showLayer() {
    const layer = data.layers[chooser.selectedIndex];
    map.setHeat(layer);
    map.choose(layer.sensor === null ? null : { sensor: layer.sensor });
  }
  chooser.onchange = showLayer;
  showLayer();
})();
