// The one place that calls the chart library: loading it, our theme, and escaping text for it.

const CONFIG = {
  displayModeBar: false,
  showTips: false,
  showAxisDragHandles: false,
  typesetMath: false,
};
const RETRY_MS = 2000;
const ENTITIES = { "&": "&amp;", "<": "&lt;", ">": "&gt;" };
const touch = matchMedia("(pointer: coarse)");

/** Resolves once charts can be drawn. Calls `redraw` when their size or colours are outdated. */
export async function loadCharts(redraw) {
  while (!(await loadScript("page/plotly.js"))) {
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
  const sizes = new ResizeObserver(redraw);
  for (const chart of document.querySelectorAll(".chart")) sizes.observe(chart);
}

function loadScript(src) {
  return new Promise((resolve) => {
    const script = Object.assign(document.createElement("script"), { src });
    script.onload = () => resolve(true);
    script.onerror = () => {
      script.remove();
      resolve(false);
    };
    document.head.append(script);
  });
}

/** The library reads tags in all its text, and `%{…}` in templates, which we therefore avoid. */
export const plain = (text) => text.replace(/[&<>]/g, (sign) => ENTITIES[sign]);

export function colour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
}

export function axis(more) {
  return {
    gridcolor: colour("grid"),
    linecolor: colour("edge"),
    zeroline: false,
    ticklabelstandoff: 3,
    automargin: true,
    fixedrange: touch.matches, // so that a finger scrolls the page
    exponentformat: "e",
    minexponent: 6,
    separatethousands: true,
    ...more,
  };
}

export function draw(chart, traces, layout) {
  const { fontFamily: family } = getComputedStyle(document.body);
  const themed = {
    width: chart.clientWidth,
    height: chart.clientHeight,
    margin: { l: 44, r: 8, t: 6, b: 26 },
    paper_bgcolor: colour("card"),
    plot_bgcolor: colour("card"),
    font: { family, size: 11.5, color: colour("muted") },
    hovermode: "closest",
    hoverlabel: {
      bgcolor: colour("ink"),
      bordercolor: colour("ink"),
      font: { family, size: 12.5, color: colour("card") },
    },
    dragmode: touch.matches ? false : "zoom",
    showlegend: false,
    uirevision: "kept",
    ...layout,
  };
  return Plotly.react(chart, traces, themed, CONFIG);
}
