/** `deno task bench [NAME...] [--quick] [--json FILE] [--charts FOLDER]` */

import { cpus, release } from "node:os";
import { resolve } from "node:path";
import { Argument, Command } from "commander";
import { loadLibrary } from "../ffi/library.ts";
import { allowedCpus } from "../ffi/thread.ts";
import { userFolder } from "../switch/cli/terminal.ts";
import { stolenSeconds } from "../tests/support/real_time.ts";
import { Bench, type Benchmark } from "./report.ts";

const NAMES = [
  "machine",
  "forwarding",
  "qdisc",
  "algorithms",
  "arbiter",
  "live",
  "scale",
  "page",
  "cni",
  "vhost_user",
  "slow_receiver",
  "tap",
  "rate",
  "clients",
  "latency",
  "bufferbloat",
  "qos",
  "cake",
  "netmap_double",
  "netmap",
];

const LEGEND = "Medians, with (the least and the most) or [a 95% confidence interval].";

interface Flags {
  readonly quick?: boolean;
  readonly json?: string;
  readonly charts?: string;
}

async function run(names: string[], flags: Flags): Promise<void> {
  loadLibrary();
  const bench = new Bench(flags.quick ?? false);
  const processors = `${cpus().length} × ${cpus()[0].model}`;
  const machine = `${processors}, Linux ${release()}, Deno ${Deno.version.deno}`;
  console.log(`${machine}\n${LEGEND}\n`);
  const chosen = names.length > 0 ? names : NAMES;
  for (const [index, name] of chosen.entries()) {
    console.error(`== ${name} (${index + 1} of ${chosen.length})`);
    const module: { default: Benchmark } = await import(`./${name}.ts`);
    const [start, before] = [performance.now(), stolenSeconds()];
    await module.default(bench);
    const available = allowedCpus().length * (performance.now() - start) / 1000;
    const stolen = 100 * (stolenSeconds() - before) / available;
    if (stolen >= 1) console.log(`The host took ${stolen.toFixed(0)}% of the CPU time away.\n`);
  }
  const { quick, results, skipped } = bench;
  const missed = results.flatMap(({ targets }) => targets).filter(({ met }) => !met).length;
  console.log(
    quick ? "A quick run is too short to judge targets by." : `Targets missed: ${missed}`,
  );
  if (flags.charts !== undefined) {
    const { writeCharts } = await import("./charts.ts");
    await writeCharts(results, resolve(userFolder(), flags.charts));
  }
  if (flags.json === undefined) return;
  const text = JSON.stringify({ machine, quick, results, skipped }, null, 2);
  await Deno.writeTextFile(resolve(userFolder(), flags.json), `${text}\n`);
}

await new Command("bench")
  .addArgument(new Argument("[names...]", "the benchmarks to run; by default all").choices(NAMES))
  .option("--quick", "only see that they work, in under two minutes")
  .option("--json <file>", "also write the results there")
  .option("--charts <folder>", "also draw the paper's figures there")
  .action(run)
  .parseAsync(Deno.args, { from: "user" });
