/** Draws the comparisons that are points of a chart, as one SVG file for each chart. */

import { join } from "node:path";
import * as Plot from "@observablehq/plot";
import { DOMParser } from "linkedom";
import type { Result } from "./report.ts";

const document = new DOMParser().parseFromString("<html></html>", "text/html");
/** Okabe and Ito's, which colour-blind readers can tell apart. */
const COLOURS: Record<string, string> = {
  "no scheduler": "#999999",
  HTB: "#000000",
  mysched: "#d55e00",
  "qfq+": "#d55e00",
  qfq: "#009e73",
  drr: "#0072b2",
  "wf2q+": "#cc79a7",
};

function draw(results: readonly Result[]): string {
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
    await Deno.writeTextFile(join(folder, `${name}.svg`), draw(points));
  }
}
