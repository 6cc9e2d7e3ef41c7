/**
 * A ping beside the same VM's TCP connections, under `fq_codel` and `fifo`, and the shares of two
 * senders. The hosts are namespaces on TAP ports, and no process is pinned.
 *
 * @module
 */

import { showProgress } from "../switch/cli/terminal.ts";
import { formatRate } from "../switch/common/units.ts";
import { Lab } from "../tests/support/hosts.ts";
import { namespacesAnd } from "../tests/support/namespace.ts";
import { unmet } from "../tests/support/requirements.ts";
import { growth, startIperf } from "../tests/support/traffic.ts";
import { sleep } from "../tests/support/wait.ts";
import type { Bench, Measured, Target } from "./report.ts";
import {
  CONNECTIONS,
  measureUnderLoad,
  recorded,
  type UnderLoad,
  untilSending,
} from "./under_load.ts";

interface Link {
  readonly rate: number;
  readonly warmUp: number;
  readonly seconds: number;
  /** How many cases run at once, each with a switch of its own. */
  readonly together: number;
}

/** A slow link takes longer to settle and to count, but leaves the CPUs free. */
const LINKS: readonly Link[] = [
  { rate: 1e6, warmUp: 6, seconds: 12, together: 12 },
  { rate: 5e6, warmUp: 5, seconds: 6, together: 6 },
  { rate: 20e6, warmUp: 4, seconds: 4, together: 3 },
  { rate: 100e6, warmUp: 2, seconds: 2, together: 2 },
  { rate: 1e9, warmUp: 2, seconds: 2, together: 1 },
];
const QUICK_LINK: Link = { rate: 20e6, warmUp: 0.3, seconds: 0.5, together: 3 };
const FULL_FRAME_BITS = 1514 * 8;

const QUEUES = {
  fq_codel: { qdisc: "fq_codel", ecn: false },
  "fq_codel with ECN": { qdisc: "fq_codel", ecn: true },
  fifo: { qdisc: "fifo", ecn: false },
};

interface Traffic {
  readonly control: string;
  readonly direction: "up" | "down";
}

interface Case extends Traffic {
  readonly queue: keyof typeof QUEUES;
}

interface Run extends UnderLoad {
  /** The median of the bulk's flow, in milliseconds, by the switch's status. */
  readonly switchDelay: number;
  /** Since the connections began. */
  readonly framesLost: number;
}

function nameOf({ control, direction, queue }: Case): string {
  return `${control.toUpperCase()} ${direction}, ${queue}`;
}

async function measure(link: Link, { control, direction, queue }: Case): Promise<Run> {
  const { qdisc, ecn } = QUEUES[queue];
  const names = ["vm", "uplink"];
  const [from, to] = direction === "up" ? [0, 1] : [1, 0];
  await using lab = new Lab();
  const hub = await lab.namespace();
  const running = await lab.switchIn(hub, [
    `tap:${names[from]}`,
    `tap:${names[to]},rate=${link.rate}bit,qdisc=${qdisc}`,
  ]);
  const hosts = await lab.hostsOn(hub, names);
  for (const host of hosts) {
    await host.run(["sh", "-c", `echo ${Number(ecn)} > /proc/sys/net/ipv4/tcp_ecn`]);
  }
  const options = `--parallel ${CONNECTIONS} --congestion ${control}`;
  const flow = async () => (await running.status()).ports[1].flows[0];
  const dropped = async () => Object.values((await flow()).drops).reduce((sum, n) => sum + n, 0);
  // A host's first frames are dropped if the other's interface is not up yet.
  let droppedBefore = 0;
  async function start(): Promise<void> {
    droppedBefore = await dropped();
    await startIperf(hosts[from], hosts[to], `10.0.0.${to + 1}`, options);
  }
  const figures = await measureUnderLoad({
    ...link,
    wait: (seconds) => sleep(seconds * 1000),
    pinger: hosts[0],
    pinged: "10.0.0.2",
    sender: hosts[from],
    start,
  });
  const switchDelay = (await flow()).delay!.median * 1000;
  return { ...figures, switchDelay, framesLost: await dropped() - droppedBefore };
}

async function compareQueues(bench: Bench, link: Link, traffic: readonly Traffic[]): Promise<void> {
  const { rate, together } = link;
  const queues = Object.keys(QUEUES) as Case["queue"][];
  const cases = traffic.flatMap((kind) => queues.map((queue) => ({ ...kind, queue })));
  const runs = new Map<string, Run[]>();
  for (let done = 0; done < cases.length; done += together) {
    showProgress(`${formatRate(rate)}: case ${done + 1} of ${cases.length}`);
    const batch = cases.slice(done, done + together);
    // If one fails, the others must still end what they have started.
    const pending = batch.map((one) => measure(link, one));
    await Promise.allSettled(pending);
    for (const [index, one] of batch.entries()) runs.set(nameOf(one), [await pending[index]]);
  }
  const report = (
    what: string,
    unit: string,
    figure: (run: Run) => Measured,
    targets: (name: string, one: Case) => Target[],
  ) =>
    bench.compare({
      title: `${what}, ${formatRate(rate)}`,
      unit,
      contenders: recorded(runs, figure),
      targets: cases.filter(({ queue }) => queue !== "fifo")
        .flatMap((one) => targets(nameOf(one), one)),
      rounds: 1,
    });

  const mostGain = Number((FULL_FRAME_BITS / rate * 1000 + 0.5).toFixed(3));
  await report("Ping's gain over idle", "ms", (run) => run.pingGain, (of) => [
    { of, atMost: mostGain },
  ]);
  await report("Pings lost", "pings", (run) => run.pingsLost, (of) => [{ of, atMost: 0 }]);
  await report(
    "The bulk connections' queue",
    "ms",
    (run) => ({ "by TCP": run.bulkQueue, "by the switch": run.switchDelay }),
    (name) =>
      rate < 20e6
        ? []
        : ["TCP", "the switch"].map((by) => ({ of: `${name} by ${by}`, atMost: 10 })),
  );
  await report("Goodput", "Mbit/s", (run) => run.goodput / 1e6, (of, one) => [
    { of, to: nameOf({ ...one, queue: "fifo" }), atLeast: 0.97 },
  ]);
  await report(
    "Frames lost",
    "frames",
    (run) => run.framesLost,
    (of, { queue }) => QUEUES[queue].ecn ? [{ of, atMost: 0 }] : [],
  );
}

/** The percentage of the link's bytes that go to a sender with one connection. */
async function shareBeside(bench: Bench, rate: number, rival: "TCP" | "UDP"): Promise<number> {
  await using lab = new Lab();
  const hub = await lab.namespace();
  const running = await lab.switchIn(hub, ["tap:modest", "tap:greedy", `tap:up,rate=${rate}bit`]);
  const [modest, greedy, receiver] = await lab.hostsOn(hub, ["modest", "greedy", "up"]);
  const options = rival === "TCP"
    ? "--parallel 64 --congestion cubic"
    : `--udp --bitrate ${2 * rate}`;
  await startIperf(greedy, receiver, "10.0.0.3", options);
  await startIperf(modest, receiver, "10.0.0.3", "--congestion cubic");
  if (rival === "TCP") await untilSending(greedy, 64);
  await untilSending(modest, 1);
  await sleep(3 * bench.warmUp * 1000);
  const sent = await growth(async () => {
    const { flows } = (await running.status()).ports[2];
    return Object.fromEntries(flows.map(({ from, sent }) => [from, sent.bytes]));
  }, 3 * bench.seconds * 1000);
  return 100 * sent.modest / (sent.modest + sent.greedy);
}

function compareShares(bench: Bench, rate: number): Promise<void> {
  const contenders = {
    "beside 64 connections": () => shareBeside(bench, rate, "TCP"),
    "beside UDP at twice the rate": () => shareBeside(bench, rate, "UDP"),
  };
  return bench.compare({
    title: `The share of a sender with one connection, ${formatRate(rate)}`,
    unit: "%",
    contenders,
    targets: Object.keys(contenders).map((of) => ({ of, atLeast: 49, atMost: 51 })),
    rounds: 1,
  });
}

export default async function bufferbloat(bench: Bench): Promise<void> {
  const missing = unmet(namespacesAnd("iperf3", "ss", "ping"));
  if (missing.length > 0) return bench.skip("bufferbloat", missing.join(", "));
  const available = Deno.readTextFileSync("/proc/sys/net/ipv4/tcp_available_congestion_control");
  const hasBbr = /\bbbr\b/.test(available);
  if (!hasBbr) bench.skip("BBR", "the kernel module tcp_bbr, loaded");
  const traffic = (hasBbr ? ["cubic", "bbr"] : ["cubic"])
    .flatMap((control) => (["up", "down"] as const).map((direction) => ({ control, direction })));
  if (bench.quick) await compareQueues(bench, QUICK_LINK, [traffic[0], traffic.at(-1)!]);
  else for (const link of LINKS) await compareQueues(bench, link, traffic);
  for (const rate of bench.quick ? [20e6] : [20e6, 100e6]) await compareShares(bench, rate);
}
