/** Draws the comparisons that are points of a chart, as one SVG file for each chart. */

import { join } from "node:path";
import * as Plot from "@observablehq/plot";
import { DOMParser } from "linkedom";
import { formatRate } from "../switch/common/units.ts";
import type { Result } from "./report.ts";

const document = new DOMParser().parseFromString("<html></html>", "text/html");
/** Okabe and Ito's, which colour-blind readers can tell apart. */
const COLOURS: Record<string, string> = {
  "no scheduler": "#999999",
  HTB: "#000000",
  mysched: "#d55e00",
  CAKE: "#0072b2",
  "HTB + fq_codel": "#009e73",
  "qfq+": "#d55e00",
  qfq: "#009e73",
  drr: "#0072b2",
  "wf2q+": "#cc79a7",
};

function drawLines(results: readonly Result[]): string {
  const [{ unit, point }] = results;
  const points = results.flatMap(({ point, figures }) =>
    Object.entries(figures)
      .filter(([name]) => !name.endsWith(" p98"))
      .map(([name, figure]) => ({ ...figure, x: point!.x, name: name.replace(/ p50$/, "") }))
  );
  const names = [...new Set(points.map(({ name }) => name))];
  const isDelay = unit === "µs";
  const colour = ({ name }: { name: string }): string => COLOURS[name];
  const plot = Plot.plot({
    document,
    width: 440,
    height: 280,
    marginTop: 30,
    marginBottom: 40,
    marginRight: 110,
    grid: true,
    color: { type: "identity" },
    x: {
      type: "log",
      label: point!.axis,
      ticks: results.map(({ point }) => point!.x),
      tickFormat: String,
    },
    y: isDelay
      ? { type: "log", label: "median delay in µs", nice: true, tickFormat: "~s" }
      : { zero: true, label: unit, nice: true },
    marks: [
      Plot.ruleX(points, { x: "x", y1: "least", y2: "most", stroke: colour }),
      Plot.line(points, { x: "x", y: "median", z: "name", stroke: colour, marker: "dot" }),
      ...names.map((name, row) =>
        Plot.text([name], {
          frameAnchor: "top-right",
          textAnchor: "start",
          dx: 14,
          dy: 18 * row,
          fill: COLOURS[name],
          fontWeight: "bold",
        })
      ),
    ],
  });
  return toSvg(plot);
}

/** Bars for each contender, grouped by the link's rate. */
function panelOfBars(results: readonly Result[], size: { width: number; height: number }): Element {
  const [{ unit, point, figures }] = results;
  const bars = results.flatMap(({ point, figures }) =>
    Object.entries(figures).map(([name, figure]) => ({ ...figure, name, rate: point!.x }))
  );
  const place = { fy: "rate", y: "name" };
  const plot = Plot.plot({
    document,
    ...size,
    marginTop: 50,
    marginBottom: 10,
    marginLeft: 70,
    marginRight: 40,
    color: { type: "identity" },
    x: { axis: null, zero: true },
    y: { axis: null, domain: Object.keys(figures) },
    fy: { axis: "left", label: null, tickFormat: formatRate, padding: 0.2 },
    marks: [
      Plot.barX(bars, { ...place, x: "median", fill: ({ name }) => COLOURS[name] }),
      Plot.ruleY(bars, { ...place, x1: "least", x2: "most" }),
      Plot.text(bars, {
        ...place,
        x: ({ most }) => Math.max(0, most),
        text: ({ median }) => median.toFixed(median < 1 ? 2 : 1),
        textAnchor: "start",
        dx: 4,
      }),
    ],
  });
  plot.querySelector("style")?.remove();
  const caption = `${point!.axis} (${unit})`;
  plot.insertAdjacentHTML("beforeend", label(caption, 10, 40, "currentColor"));
  return plot;
}

function label(text: string, x: number, y: number, colour: string): string {
  const look = `fill="${colour}" font-weight="bold" text-anchor="start"`;
  return `<text x="${x}" y="${y}" ${look}>${text}</text>`;
}

/** Side by side, under one legend. */
function drawPanels(panels: readonly Result[][]): string {
  const [width, height] = [260, 250];
  const svg = document.createElement("svg");
  svg.setAttribute("width", `${width * panels.length}`);
  svg.setAttribute("height", `${height}`);
  svg.setAttribute("viewBox", `0 0 ${width * panels.length} ${height}`);
  const legend = Object.keys(panels[0][0].figures)
    .map((name, index) => label(`■ ${name}`, 10 + 90 * index, 16, COLOURS[name]));
  svg.innerHTML = legend.join("");
  panels.forEach((results, index) => {
    const group = document.createElementNS("http://www.w3.org/2000/svg", "g");
    group.setAttribute("transform", `translate(${width * index})`);
    group.append(...panelOfBars(results, { width, height }).childNodes);
    svg.append(group);
  });
  return toSvg(svg);
}

function toSvg(plot: Element): string {
  plot.querySelector("style")?.remove();
  plot.setAttribute("xmlns", "http://www.w3.org/2000/svg");
  plot.setAttribute("font-size", "12");
  plot.setAttribute("font-family", "Helvetica, Arial, sans-serif");
  plot.setAttribute("color", "#222222");
  return `${plot.outerHTML.replace(">", '><rect width="100%" height="100%" fill="white"/>')}\n`;
}

export async function writeCharts(results: readonly Result[], folder: string): Promise<void> {
  await Deno.mkdir(folder, { recursive: true });
  const charts = Map.groupBy(results.filter(({ point }) => point), ({ point }) => point!.chart);
  for (const [name, points] of charts) {
    // A chart of several quantities names each as its points' axis, and its x is a link's rate.
    const panels = [...Map.groupBy(points, ({ point }) => point!.axis).values()];
    const svg = panels.length > 1 ? drawPanels(panels) : drawLines(points);
    await Deno.writeTextFile(join(folder, `${name}.svg`), svg);
  }
}
