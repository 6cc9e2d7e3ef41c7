/**
 * `mysched demo`, on the real data path: four flows share one link under three algorithms, and then
 * a ping shares one flow with uploads.
 */

import { setTimeout as sleep } from "node:timers/promises";
import { Command } from "commander";
import { formatRate, formatScaled } from "../common/units.ts";
import type { FlowStatus } from "../control/status_types.ts";
import { Switch } from "../control/switch.ts";
import { showPing } from "./demo_ping.ts";
import { webDemo } from "./demo_web.ts";
import { formatTime } from "./status_view.ts";
import { formatBar, formatPercent, formatTable, LiveView, print, wrap } from "./terminal.ts";

const ALGORITHMS = ["drr", "qfq", "qfq+"];
const RATE = 20e6;
const BULK_WEIGHTS = [1, 2, 5];
const SHARING_MS = 2200;
const RACE_MS = 700;
/** Time for the JIT compiler, and for queues to fill. */
const WARM_UP_MS = 250;
const REDRAW_MS = 100;

const INTRODUCTION =
  `Three greedy sources and a light interactive one share a link of ${
    formatRate(RATE)
  }. The greedy ones split it by weight, and wait behind their own queues. The light one should ` +
  "wait no longer than its bound.";

async function flowsOf(running: Switch): Promise<readonly FlowStatus[]> {
  return (await running.status()).ports.find(({ name }) => name === "link")!.flows;
}

function formatSharing(flows: readonly FlowStatus[], seconds: number): string[] {
  const isBulk = ({ from }: FlowStatus): boolean => from.startsWith("bulk");
  const bulk = flows.filter(isBulk);
  const bulkBytes = bulk.reduce((sum, { sent }) => sum + sent.bytes, 0);
  const bulkWeight = bulk.reduce((sum, { weight }) => sum + weight, 0);
  const rows = flows.map((flow) => {
    const { from, weight, sent, delay, delayBound } = flow;
    const share = sent.bytes / bulkBytes;
    const shares = [formatPercent(weight / bulkWeight), formatPercent(share), formatBar(share, 12)];
    const delays = [delay?.median, delay?.p99, delayBound].map(formatTime);
    return [from, String(weight), ...isBulk(flow) ? shares : ["", "", "", ...delays]];
  });
  const header = ["flow", "weight", "due", "got", "", "median", "p99", "bound"];
  const rate = flows.reduce((sum, { sent }) => sum + sent.bytes, 0) * 8 / seconds;
  return [...formatTable([header, ...rows], "lrrrlrrr"), `link: ${formatRate(rate)}`];
}

async function share(algorithm: string, show: (lines: string[]) => void): Promise<string[]> {
  await using running = await Switch.start({
    algorithm,
    ports: [
      ...BULK_WEIGHTS.map((weight) => `source:bulk${weight},size=1514,weight=${weight},to=link`),
      "source:light,size=100,load=200kbit,weight=8,to=link",
      `sink:link,rate=${RATE}bit`,
    ],
  });
  const bytesIn = (flows: readonly FlowStatus[]): number[] => flows.map(({ sent }) => sent.bytes);
  await sleep(WARM_UP_MS);
  const before = bytesIn(await flowsOf(running));
  const startedAt = performance.now();
  while (true) {
    await sleep(REDRAW_MS);
    const flows = (await flowsOf(running)).map((flow, index) => {
      return { ...flow, sent: { ...flow.sent, bytes: flow.sent.bytes - before[index] } };
    });
    const elapsed = performance.now() - startedAt;
    const lines = formatSharing(flows, elapsed / 1000);
    if (elapsed >= SHARING_MS) return lines;
    show(lines);
  }
}

/** Measures frames a second from a source to a sink, on one core. */
async function race(algorithm: string): Promise<number> {
  // On a link with no rate at all, the arbiter would grant frames without asking the algorithm.
  const ports = ["source:in,to=out", "sink:out,rate=1000gbit,queue=1024"];
  await using running = await Switch.start({ algorithm, arbiter: "inline", ports });
  const sent = async (): Promise<number> => (await running.status()).totals.sent;
  await sleep(WARM_UP_MS);
  const [before, startedAt] = [await sent(), performance.now()];
  await sleep(RACE_MS - WARM_UP_MS);
  return (await sent() - before) / (performance.now() - startedAt) * 1000;
}

async function demo(): Promise<void> {
  print(wrap(INTRODUCTION, ""));
  for (const algorithm of ALGORITHMS) {
    const view = Deno.stdout.isTerminal() ? new LiveView() : undefined;
    const section = (lines: string[]): string[] => ["", algorithm, ...lines.map((l) => `  ${l}`)];
    const lines = await share(algorithm, (lines) => view?.draw(section(lines)));
    const fastest = formatScaled(await race(algorithm));
    lines.push(`at full speed: ${fastest}pps of 60-byte frames on one core`);
    if (view) view.draw(section(lines));
    else print(section(lines));
  }
  await showPing(RATE);
}

export function demoCommand(): Command {
  return new Command("demo").description("see it share a link; needs no root and no set-up")
    .option("--web [host:port]", "show it on a live page, until Ctrl-C (default: a free port)")
    .action(({ web }: { web?: string | true }) =>
      web === undefined ? demo() : webDemo(web === true ? ":0" : web)
    );
}
