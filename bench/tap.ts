/** Between two namespaces, through kernel interfaces. */

import { join } from "node:path";
import { namespacesAnd } from "../tests/support/namespace.ts";
import { findCommand, unmet } from "../tests/support/requirements.ts";
import { startIperf } from "../tests/support/traffic.ts";
import { sleep } from "../tests/support/wait.ts";
import {
  arrived,
  type Hosts,
  joinHosts,
  type Joint,
  kernelBridge,
  mysched,
  RECEIVER_ADDRESS,
  vdeSwitch,
} from "./hosts.ts";
import { CLIENT_CPU, onCpu, SWITCH_CPU } from "./measure.ts";
import type { Bench, Target } from "./report.ts";
import { Paused } from "./slices.ts";

const JOINTS: Record<string, Joint> = {
  mysched: mysched("tap:a", "tap:b"),
  "io-uring=off": mysched("tap:a,io-uring=off", "tap:b,io-uring=off"),
  "offload=off": mysched("tap:a,offload=off", "tap:b,offload=off"),
  vde_switch: vdeSwitch,
  "kernel bridge": kernelBridge,
};

interface Load {
  readonly title: string;
  readonly counts: "bytes" | "frames";
  /** Starts the traffic, and returns the sender's process. */
  start(hosts: Hosts): Promise<Deno.ChildProcess>;
  /** What to compare the switch with, and the ratio to reach, if any. */
  readonly against: Record<string, number | undefined>;
}

/** With the headers of UDP, IPv4 and Ethernet, this makes a frame of 64 bytes. */
const SMALL_PAYLOAD = 22;

function iperf(...options: string[]): Load["start"] {
  return ({ sender, receiver }) => startIperf(sender, receiver, RECEIVER_ADDRESS, ...options);
}

/** The switch has one CPU, and the programs at both ends share the other. */
function flood(payload: number, segments: number): Load["start"] {
  return async ({ sender, receiver, pids }) => {
    for (const pid of pids) {
      await sender.run(`taskset --all-tasks --cpu-list -p ${SWITCH_CPU} ${pid}`);
    }
    const program = [
      ...onCpu(CLIENT_CPU),
      ...[Deno.execPath(), "run", "-A", join(import.meta.dirname!, "udp_flood.ts")],
    ];
    const options = { stdout: "null", stderr: "inherit" } as const;
    receiver.spawn([...program, "listen"], options);
    return sender.spawn([...program, RECEIVER_ADDRESS, `${payload}`, `${segments}`], options);
  };
}

const LOADS: readonly Load[] = [
  {
    title: "one TCP connection",
    counts: "bytes",
    start: iperf(),
    against: { vde_switch: 5, "kernel bridge": undefined, "io-uring=off": undefined },
  },
  {
    title: "UDP in frames of 64 bytes from iperf3",
    counts: "frames",
    start: iperf(`--udp --bitrate 0 --length ${SMALL_PAYLOAD}`),
    against: { vde_switch: 1.5, "kernel bridge": undefined },
  },
  {
    title: "UDP in frames of 64 bytes, more than one CPU can forward",
    counts: "frames",
    start: flood(SMALL_PAYLOAD, 1),
    against: { vde_switch: 1.5, "io-uring=off": undefined },
  },
  {
    title: "UDP of 1400 bytes, sent 40 at a time with UDP_SEGMENT",
    counts: "bytes",
    start: flood(1400, 40),
    against: { "offload=off": undefined },
  },
];

async function compareUnder(bench: Bench, load: Load, hasVde: boolean): Promise<void> {
  await using stack = new AsyncDisposableStack();
  const contenders: Record<string, () => Promise<number>> = {};
  const targets: Target[] = Object.entries(load.against)
    .filter(([to]) => hasVde || to !== "vde_switch")
    .map(([to, atLeast]) => ({ of: "mysched", to, atLeast }));
  for (const name of ["mysched", ...targets.map(({ to }) => to!)]) {
    const hosts = stack.use(await joinHosts(JOINTS[name]));
    const { pid } = await load.start(hosts);
    await sleep(2 * bench.warmUp * 1000);
    // With its sender stopped, a switch sleeps.
    const paused = stack.use(new Paused([pid]));
    const scale = load.counts === "bytes" ? 8 / 1000 : 1000;
    contenders[name] = async () =>
      scale * await paused.millionsPerSecond(() => arrived(hosts)[load.counts]);
  }
  const unit = load.counts === "bytes" ? "Gbit/s" : "kpps";
  const title = `TAP to TAP, ${load.title}`;
  await bench.compare({ title, unit, contenders, targets, rounds: bench.pairs });
}

export default async function tap(bench: Bench): Promise<void> {
  const missing = unmet(namespacesAnd("iperf3", "ss"));
  if (missing.length > 0) return bench.skip("TAP to TAP", missing.join(", "));
  const hasVde = findCommand("vde_switch") !== undefined;
  if (!hasVde) bench.skip("vde_switch", "vde2");
  for (const load of LOADS) await compareUnder(bench, load, hasVde);
}
