/** Time and memory at a usual size and at ten times that, which is near each limit. */

import { ControlClient } from "../switch/api/client.ts";
import { SHED_AFTER_MS } from "../switch/cli/shed_memory.ts";
import { frame } from "../tests/support/frames.ts";
import { portFlags, resourcesOf, spawnSwitch, temporaryFolder } from "../tests/support/process.ts";
import { StreamPeer } from "../tests/support/stream_peer.ts";
import { sleep, until } from "../tests/support/wait.ts";
import { sentMpps } from "./measure.ts";
import { type Bench, median } from "./report.ts";

type Costs = Record<string, number>;

async function milliseconds(action: () => Promise<unknown>): Promise<number> {
  const start = performance.now();
  await action();
  return performance.now() - start;
}

async function typical(action: (turn: number) => Promise<unknown>): Promise<number> {
  const times = [];
  for (let turn = 0; turn < 5; turn++) times.push(await milliseconds(() => action(turn)));
  return median(times);
}

async function ports(count: number): Promise<Costs> {
  using folder = temporaryFolder();
  const table = (index: number): string =>
    `[[port]]\nkind = "vhost-user"\naddress = "vm${index}.sock"\n`;
  const config = ["version = 1\n", ...Array.from({ length: count }, (_, index) => table(index))];
  Deno.writeTextFileSync(folder.file("config.toml"), config.join(""));
  const start = performance.now();
  await using running = await spawnSwitch(["--config", folder.file("config.toml")]);
  const started = performance.now() - start;
  const control = new ControlClient(running.control);
  return {
    "start": started,
    "status": await typical(() => running.status()),
    "set a weight": await typical((turn) => control.setPort("vm0", { weight: `${turn + 2}` })),
    "swap a port": await typical(async (turn) => {
      await control.removePort(`vm${turn}`);
      await control.addPort(`memory:new${turn}`);
    }),
    "MB": resourcesOf(running.pid).resident / 1e6,
  };
}

async function addresses(count: number): Promise<Costs> {
  using folder = temporaryFolder();
  await using running = await spawnSwitch(portFlags([`stream:${folder.file("vm")}`]));
  using peer = await StreamPeer.connect(folder.file("vm"));
  const frames = Array.from({ length: count }, (_, station) => frame({ from: station + 1 }));
  const learn = await milliseconds(async () => {
    await peer.send(...frames);
    await until(async () => (await running.status()).totals.received === count);
  });
  const list = await milliseconds(() => new ControlClient(running.control).macs());
  return { learn, list, "MB": resourcesOf(running.pid).resident / 1e6 };
}

/** A link that is a little too slow for its source keeps the queue full. */
async function queue(frames: number, bench: Bench): Promise<Costs> {
  const specs = ["source:in,size=1514,to=out", `sink:out,rate=10gbit,queue=${frames}`];
  await using running = await spawnSwitch(portFlags(specs));
  await sleep(bench.warmUp * 1000);
  const before = resourcesOf(running.pid).cpu;
  const mpps = await sentMpps(running, bench.seconds);
  const { cpu, resident } = resourcesOf(running.pid);
  return { "a million frames": 1000 * (cpu - before) / bench.seconds / mpps, "MB": resident / 1e6 };
}

async function empty(bench: Bench): Promise<number> {
  await using running = await spawnSwitch(portFlags(["sink:out"]));
  await sleep(bench.quick ? 0 : SHED_AFTER_MS + 1000);
  return resourcesOf(running.pid).resident / 1e6;
}

export default async function scale(bench: Bench): Promise<void> {
  await bench.compare({
    title: "A switch with one idle port",
    unit: "resident MB",
    contenders: { empty: () => empty(bench) },
    targets: [{ of: "empty", atMost: 120 }],
    rounds: bench.fewRounds,
  });
  const cases = [
    {
      what: "ports",
      usual: 50,
      measure: ports,
      parts: ["start", "status", "set a weight", "swap a port", "MB"],
    },
    { what: "addresses", usual: 3000, measure: addresses, parts: ["learn", "list", "MB"] },
    { what: "queued", usual: 800, measure: queue, parts: ["a million frames", "MB"] },
  ];
  for (const { what, usual, measure, parts } of cases) {
    const [few, many] = [usual, 10 * usual].map((size) => `${size} ${what}:`);
    await bench.compare({
      title: `${usual} and ${10 * usual} ${what}`,
      unit: "ms, and resident MB",
      contenders: { [few]: () => measure(usual, bench), [many]: () => measure(10 * usual, bench) },
      targets: parts.map((part) => ({ of: `${many} ${part}`, to: `${few} ${part}`, atMost: 10 })),
      rounds: bench.fewRounds,
    });
  }
}
