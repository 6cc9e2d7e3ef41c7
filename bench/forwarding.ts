/** The switch's own cost, from a source to a sink on one CPU: speed, garbage and memory. */

import { MYSCHED, resourcesOf } from "../tests/support/process.ts";
import { sleep } from "../tests/support/wait.ts";
import { each, sentMpps, switchOnOneCpu } from "./measure.ts";
import type { Bench } from "./report.ts";

const PAIR = ["source:in,size=60,to=out", "sink:out"];
const TWO_PAIRS = [...PAIR, "source:in2,size=1514,to=out2", "sink:out2,rate=10gbit"];

async function speed(bench: Bench, [source, sink]: string[], algorithm: string): Promise<number> {
  await using running = await switchOnOneCpu([source, `${sink},algorithm=${algorithm}`]);
  await sleep(bench.warmUp * 1000);
  return await sentMpps(running, bench.seconds);
}

async function withIdlePorts(bench: Bench, count: number): Promise<number> {
  const idle = Array.from({ length: count }, (_, index) => `memory:idle${index}`);
  await using running = await switchOnOneCpu([...PAIR, ...idle]);
  await sleep(bench.warmUp * 1000);
  return await sentMpps(running, bench.seconds);
}

/** Collections on any thread while four ports run steadily, and the memory in use afterwards. */
async function steadyRun(seconds: number): Promise<Record<string, number>> {
  const [deno, run, ...rest] = MYSCHED;
  const program = ["stdbuf", "--output=L", deno, run, "--v8-flags=--trace-gc", ...rest];
  await using running = await switchOnOneCpu(TWO_PAIRS, { program });
  const collections = (): number => running.stdout.match(/ ms: (Scavenge|Mark)/g)?.length ?? 0;
  // V8 tidies up once, some seconds after a start.
  await sleep(seconds / 3 * 1000);
  const before = collections();
  if (before === 0) throw new Error("V8 reports no collections, not even those of the start");
  await sleep(seconds * 1000);
  return { collections: collections() - before, MB: resourcesOf(running.pid).resident / 1e6 };
}

export default async function forwarding(bench: Bench): Promise<void> {
  await bench.compare({
    title: "Source to sink on one CPU, 60 bytes",
    unit: "Mpps",
    contenders: each(["drr", "qfq", "qfq+"], (algorithm) => speed(bench, PAIR, algorithm)),
    targets: [{ of: "qfq+", atLeast: 10 }],
  });
  await bench.compare({
    title: "The same pair among idle ports",
    unit: "Mpps",
    contenders: each([0, 62], (count) => withIdlePorts(bench, count), (count) => `${count} idle`),
    targets: [{ of: "62 idle", to: "0 idle", atLeast: 0.9 }],
  });
  const seconds = bench.quick ? 1 : 60;
  await bench.compare({
    title: `Four busy ports for ${seconds} s`,
    unit: "garbage collections, and resident MB",
    contenders: { "": () => steadyRun(seconds) },
    targets: [{ of: "collections", atMost: 0 }, { of: "MB", atMost: 150 }],
    rounds: 1,
  });
}
