// The charts that zoom. Each <div data-chart> is followed by a <script> with its data.
const COLOURS = {
  outage: "#d55e00", curtailment: "#009e73", snow: "#56b4e9", underperformance: "#cc79a7", bad_data: "#a9b1ba",
};
const DAY = 864e5, LONGEST_IN_DETAIL = 14 * DAY, ROWS_A_PAGE = 30, MOST_NAMED = 6;
const CONFIG = {responsive: true, displayModeBar: false, doubleClick: false};
// A finger that drags must scroll the page. The buttons zoom.
const IS_TOUCH = matchMedia("(pointer: coarse)").matches || innerWidth <= 640;
const BAD_TO_GOOD = [[0, "#8c2d04"], [0.45, "#e69f00"], [0.75, "#f3e9c6"], [0.86, "#dcebf3"], [1, "#0072b2"]];

// Plotly reads a few HTML tags in labels, and users' text must stay text.
const asText = text => String(text).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
// Site time is carried as if it were UTC, so that the reader's time zone moves nothing.
const toTime = text => Date.parse(String(text).slice(0, 19).replace(" ", "T").padEnd(16, "T00:00") + "Z");
const toText = time => new Date(time).toISOString().slice(0, 19).replace("T", " ");
const layoutOf = more => ({
  font: {family: "system-ui, sans-serif", size: 12, color: "#1d2733"}, margin: {l: 8, r: 8, t: 8, b: 8},
  dragmode: IS_TOUCH ? false : "zoom", ...more,
});

function addButtons(box, actions) {
  const bar = Object.assign(document.createElement("div"), {className: "buttons"});
  for (const [textContent, onclick] of Object.entries(actions)) {
    bar.append(Object.assign(document.createElement("button"), {textContent, onclick}));
  }
  box.before(bar);
  return bar;
}

function powerTraces(data, from, to) {
  const x = [], power = [], expected = [], out = {x: [], y: []};
  for (const name of new Set([from, to].map(time => toText(time).slice(0, 7)))) {
    if (!data.months[name]) continue;
    const month = JSON.parse(data.months[name]), leftOut = new Set(month.left_out);
    let time = month.first * 1000;
    month.steps.forEach((step, index) => {
      time += step * 30e3;
      if (time < from || time > to) return;
      if (!index || step * 30 > month.seconds) [x, power, expected].forEach(list => list.push(null));
      const [kw, possible] = [month.power, month.expected].map(series => series[index] === null ? null : series[index] * data.kwEach);
      x.push(toText(time)); power.push(kw); expected.push(possible);
      if (leftOut.has(index)) { out.x.push(toText(time)); out.y.push(kw); }
    });
  }
  const line = {mode: "lines", hovertemplate: "%{y:,.4r} kW"};
  return [
    {...line, name: "Expected", x, y: expected, line: {color: "#1d2733", width: 1.2, dash: "dot"}},
    {...line, name: "Measured", x, y: power, line: {color: "#0072b2", width: 2}},
    {...out, name: "Left out", mode: "markers", hoverinfo: "skip", marker: {color: "#7b8490", size: 6, symbol: "x-thin-open"}},
  ];
}

function dailyTraces(data, from, to) {
  const shown = data.days.flatMap((day, index) => toTime(day) >= from - DAY && toTime(day) <= to ? [index] : []);
  const pick = values => shown.map(index => values[index]), isLong = shown.length > 200;
  const daily = {x: pick(data.days).map(day => day + " 12:00"), hovertemplate: "%{y:,.4r} kWh"};
  const measured = isLong ? {mode: "lines", line: {color: "#0072b2", width: 1}} : {type: "bar", marker: {color: "#56b4e9"}};
  return [
    {...daily, name: "Expected", y: pick(data.expected), mode: "markers", marker: {color: "#1d2733", size: isLong ? 2 : 5}},
    {...daily, name: "Measured", y: pick(data.measured), ...measured},
  ];
}

// An event of the whole plant shades the chart. One of a device is a strip at the top, or hundreds would hide the power.
function eventMarks(data, from, to, last) {
  const events = data.events
    .map(([kind, device, started, ended]) => ({kind, device, start: toTime(started), end: ended ? toTime(ended) : last}))
    .filter(({kind, start, end}) => (COLOURS[kind] ? end : start) >= from && start <= to);
  const hasNames = to - from <= LONGEST_IN_DETAIL && new Set(events.map(event => event.device)).size <= MOST_NAMED;
  const marks = [], latest = new Map(), least = (to - from) / 500;
  for (const {kind, device, start, end} of events) {
    const name = asText(kind.replace("_", " ") + (device ? hasNames ? `: ${device}` : " of a device" : "")), before = latest.get(name);
    if (before && COLOURS[kind] && start <= before.end + least) {
      before.end = Math.max(before.end, end);
    } else {
      marks.push({kind, device, name, start, end: Math.max(end, start + least), showlegend: !before});
      latest.set(name, marks.at(-1));
    }
  }
  const lanes = [...new Set(marks.filter(mark => mark.device && COLOURS[mark.kind]).map(mark => mark.name))];
  return marks.map(({kind, device, name, start, end, showlegend}) => {
    const place = {xref: "x", yref: "paper", y0: 0, y1: 1, x0: toText(start), name, showlegend, layer: "below"};
    if (!COLOURS[kind]) return {...place, type: "line", x1: place.x0, line: {color: "#8a5a00", width: 1.5, dash: "dash"}};
    const top = 1 - 0.025 * lanes.indexOf(name), extent = device ? {y0: top - 0.02, y1: top, opacity: 0.9} : {opacity: 0.28};
    return {...place, ...extent, type: "rect", x1: toText(end), fillcolor: COLOURS[kind], line: {width: 0}};
  });
}

const CHARTS = {
  power(box, data) {
    const first = toTime(data.days[0]), last = toTime(data.days.at(-1)) + DAY;
    let view;
    const show = (from, to) => {
      const span = Math.min(to - from, last - first), start = Math.min(Math.max(from, first), last - span);
      const isDetailed = span <= LONGEST_IN_DETAIL;
      view = [start, start + span];
      return Plotly.react(box, (isDetailed ? powerTraces : dailyTraces)(data, ...view), layoutOf({
        height: 380, hovermode: "x unified", showlegend: true, legend: {orientation: "h", x: 0, y: 1, yanchor: "bottom"},
        xaxis: {type: "date", range: view.map(toText), title: {text: asText(data.zone), standoff: 4}, automargin: true, hoverformat: isDetailed ? "%d %b %Y %H:%M" : "%d %b %Y"},
        yaxis: {title: {text: isDetailed ? "kW" : "kWh a day"}, tickformat: ",~f", rangemode: "tozero", fixedrange: true, automargin: true},
        shapes: eventMarks(data, ...view, last),
      }), CONFIG);
    };
    const endingNow = days => () => { const end = Math.ceil(view[1] / DAY) * DAY; show(end - days * DAY, end); };
    const moved = sign => () => show(...view.map(time => time + sign * (view[1] - view[0])));
    const bar = addButtons(box, {
      All: () => show(first, last), Year: endingNow(365), Month: endingNow(31), Week: endingNow(7), Day: endingNow(1),
      "← Earlier": moved(-1), "Later →": moved(1),
    });
    window.showDay = day => { show(toTime(day), toTime(day) + DAY); bar.scrollIntoView(); };
    const follow = hash => /^#day=\d{4}-\d\d-\d\d$/.test(hash) && showDay(hash.slice(5));
    addEventListener("hashchange", () => follow(location.hash));
    addEventListener("click", event => event.target.hash === location.hash && follow(location.hash));
    show(first, last).then(() => {
      box.on("plotly_relayout", change => change["xaxis.range[0]"] && show(toTime(change["xaxis.range[0]"]), toTime(change["xaxis.range[1]"])));
      box.on("plotly_click", click => view[1] - view[0] > DAY && showDay(String(click.points[0].x).slice(0, 10)));
      follow(location.hash);
    });
  },

  equipment(box, data) {
    const devices = data.devices.map(([id, name, kind, parent, text]) => ({id, name, kind, parent, text}));
    const byId = new Map(devices.map(device => [device.id, device]));
    const days = Array.from(devices[0].text, (_, index) => toText(toTime(data.first) + index * DAY).slice(0, 10));
    const valuesOf = ({text}) => Array.from(text, (_, day) => text.charCodeAt(day) > data.blank ? 2 * (text.charCodeAt(day) - data.blank - 1) : null);
    const within = id => devices.filter(device => device.parent === id);
    const pathTo = device => device ? [...pathTo(byId.get(device.parent)), device] : [];
    const part = () => box.appendChild(document.createElement("div"));
    const againstPeers = (device, day) => {
      const peers = within(device.parent).filter(other => other !== device && other.kind === device.kind).map(valuesOf);
      const middle = days.map((_, index) => peers.map(row => row[index]).filter(value => value !== null).sort((a, b) => a - b))
        .map(values => values[values.length >> 1] ?? null);
      const line = {x: days, mode: "lines", hovertemplate: "%{y} %"}, near = shift => toText(toTime(day) + shift * DAY);
      Plotly.newPlot(part(), [
        {...line, y: middle, name: "Median of its peers", line: {color: "#a9b1ba", width: 3}},
        {...line, y: valuesOf(device), name: asText(device.name), line: {color: "#d55e00", width: 1.5}},
      ], layoutOf({
        height: 240, hovermode: "x unified", legend: {orientation: "h", x: 0, y: 1, yanchor: "bottom"},
        xaxis: {type: "date", automargin: true, range: day && [near(-30), near(90)]},
        yaxis: {ticksuffix: " %", rangemode: "tozero", fixedrange: true, automargin: true},
      }), {...CONFIG, doubleClick: "autosize"});
    };
    const open = (device, day) => {
      box.querySelectorAll(".js-plotly-plot").forEach(plot => Plotly.purge(plot));
      box.replaceChildren();
      const inner = within(device?.id ?? null), rows = inner.length ? inner : within(device.parent);
      const bar = addButtons(part(), {"Whole plant": () => open()});
      for (const above of pathTo(device)) {
        bar.append(Object.assign(document.createElement("button"), {textContent: above.name, onclick: () => open(above), ariaPressed: String(above === device)}));
      }
      if (device) againstPeers(device, day);
      const map = part();
      heatMap(map, days, rows.map(row => row.name), "%d %b %Y")({values: rows.map(valuesOf), range: [20, 112]})
        .then(() => map.on("plotly_click", click => setTimeout(open, 0, rows[click.points[0].y])));
    };
    const follow = hash => {
      const asked = new URLSearchParams(hash.slice(1)), device = byId.get(asked.get("device"));
      if (device) { open(device, asked.get("from")); box.scrollIntoView(); }
      return device;
    };
    addEventListener("hashchange", () => follow(location.hash));
    addEventListener("click", event => event.target.hash === location.hash && follow(location.hash));
    follow(location.hash) || open();
  },

  fleet(box, data) {
    const choose = name => {
      [...bar.children].forEach(button => button.ariaPressed = String(button.textContent === name));
      return draw(data.measures[name]);
    };
    const bar = addButtons(box, Object.fromEntries(Object.keys(data.measures).map(name => [name, () => choose(name)])));
    const draw = heatMap(box, data.months, data.plants);
    choose(Object.keys(data.measures)[0]).then(() => box.on("plotly_click", click => {
      const page = data.pages[click.points[0].y];
      if (page) location.href = page;
    }));
  },
};

// A name in lines of about this many characters, broken between words where it has any.
const wrapped = (name, width) => name.match(new RegExp(`.{1,${width}}(?=\\s|$)|\\S{1,${width}}`, "gu"))?.map(line => line.trim()) ?? [""];

// Returns the function that draws a measure. Rows come a page at a time, since Plotly is slow with hundreds of labels.
function heatMap(box, x, names, dateFormat) {
  let first = 0, shown;
  const draw = (measure = shown) => {
    const rows = [...names.keys()].slice(first, first + ROWS_A_PAGE), [zmin, zmax] = (shown = measure).range;
    const labels = rows.map(row => wrapped(names[row], box.clientWidth < 600 ? 16 : 36));
    const height = 6 + 14 * Math.max(...labels.map(lines => lines.length));
    return Plotly.react(box, [{
      type: "heatmap", x, y: [...rows, rows.at(-1) + 1].map(row => row - 0.5), z: rows.map(row => measure.values[row]), zmin, zmax, colorscale: BAD_TO_GOOD,
      xgap: dateFormat ? 0 : 1, ygap: 1, hoverongaps: false, hovertemplate: "%{text}<br>%{x}: %{z} %<extra></extra>",
      text: rows.map(row => x.map(() => asText(names[row]))),
      colorbar: {thickness: 10, ticksuffix: " %", outlinewidth: 0, lenmode: "pixels", len: Math.min(Math.max(height * rows.length + 20, 100), 200), y: 1, yanchor: "top"},
    }], layoutOf({
      height: 40 + Math.max(height * rows.length, 100),
      xaxis: {
        side: "top", type: dateFormat ? "date" : "category", hoverformat: dateFormat, showgrid: false, automargin: true,
        fixedrange: !dateFormat, nticks: box.clientWidth < 600 ? 2 + Boolean(dateFormat) : 8, tickangle: 0,
      },
      yaxis: {range: [rows.at(-1) + 0.5, first - 0.5], tickvals: rows, ticktext: labels.map(lines => lines.map(asText).join("<br>")), showgrid: false, zeroline: false, automargin: true, fixedrange: true},
    }), {...CONFIG, doubleClick: "reset"});
  };
  if (names.length > ROWS_A_PAGE) {
    const pages = Object.assign(document.createElement("select"), {ariaLabel: "Rows"});
    for (let row = 0; row < names.length; row += ROWS_A_PAGE) {
      pages.add(new Option(`${row + 1} to ${Math.min(row + ROWS_A_PAGE, names.length)} of ${names.length}`, row));
    }
    pages.onchange = () => { first = Number(pages.value); draw(); };
    addButtons(box, {}).append(pages);
  }
  return draw;
}

for (const box of document.querySelectorAll("[data-chart]")) {
  if (window.Plotly) {
    CHARTS[box.dataset.chart](box, JSON.parse(box.parentNode.nextElementSibling.textContent));
  } else {
    box.textContent = "This chart needs plotly.min.js, which lies beside the fleet's page. Copy the whole folder of reports.";
  }
}
