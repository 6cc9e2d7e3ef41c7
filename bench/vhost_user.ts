/** vhost-user to vhost-user on one CPU, with DPDK's testpmd as the client on another. */

import { frame } from "../tests/support/frames.ts";
import { unmet } from "../tests/support/requirements.ts";
import { TESTPMD, Testpmd, virtioPair } from "../tests/support/testpmd.ts";
import { sleep, until } from "../tests/support/wait.ts";
import { CLIENT_CPU, sentMpps } from "./measure.ts";
import type { Bench } from "./report.ts";
import { Paused } from "./slices.ts";
import { availablePeers, newSite, SWITCHES, type SwitchName } from "./vhost_user_switches.ts";

/** What the client does. */
interface Load {
  readonly title: string;
  readonly size: number;
  readonly isPacked?: boolean;
  /** How many frames go round and round the two ports. Without it, the client never waits. */
  readonly circling?: number;
  /** Keys for the switch's ports, each after a comma. */
  readonly keys?: string;
  /** What to compare the switch with, and the ratio to reach, if any. */
  readonly targets: Partial<Record<SwitchName, number | undefined>>;
}

const BURST = 32;

const LOADS: readonly Load[] = [
  { title: "split rings", size: 64, circling: 1024, targets: { wire: 1.3, "OVS-DPDK": 1.5 } },
  { title: "packed rings", size: 64, circling: 1024, isPacked: true, targets: { wire: 1.2 } },
  {
    title: "packed rings, with a rate, so that QFQ+ orders every frame",
    size: 64,
    circling: 1024,
    isPacked: true,
    keys: ",rate=1000gbit,queue=1024",
    targets: { wire: undefined },
  },
  {
    title: "packed rings with 64 frames going round",
    size: 64,
    circling: 64,
    isPacked: true,
    targets: { wire: 1 },
  },
  {
    title: "packed rings",
    size: 1514,
    circling: 1024,
    isPacked: true,
    targets: { wire: 2, "OVS-DPDK": 1.5 },
  },
  { title: "flowgen, all flooded", size: 64, targets: { wire: 1 } },
];

/** Starts a switch and its client, and returns what measures one slice of them. */
async function startPair(
  bench: Bench,
  name: SwitchName,
  { size, isPacked, circling, keys }: Load,
  stack: AsyncDisposableStack,
): Promise<() => Promise<number>> {
  const site = stack.use(newSite(2, keys));
  await SWITCHES[name](site);
  const { devices, flags = [] } = virtioPair(site.sockets, isPacked ? ",packed_vq=1" : "");
  const mode = circling ? [] : ["--forward-mode=flowgen"];
  const client = site.stack.use(
    await Testpmd.start({
      devices,
      cpu: CLIENT_CPU,
      flags: [...circling ? flags : mode, `--txpkts=${size}`],
    }),
  );
  // A switch drops what comes before it has taken up both ports.
  await sleep(bench.warmUp * 500);
  await client.run(circling ? `start tx_first ${circling / 2 / BURST}` : "start");
  await sleep(bench.warmUp * 1000);
  const paused = site.stack.use(new Paused([...site.pids, client.pid]));
  return () => paused.millionsPerSecond(async () => (await client.counts()).received);
}

async function compareUnder(bench: Bench, load: Load, peers: SwitchName[]): Promise<void> {
  await using stack = new AsyncDisposableStack();
  const contenders: Record<string, () => Promise<number>> = {};
  for (const name of ["mysched" as const, ...peers.filter((peer) => peer in load.targets)]) {
    contenders[name] = await startPair(bench, name, load, stack);
  }
  await bench.compare({
    title: `vhost-user to vhost-user on one CPU, ${load.size} bytes, ${load.title}`,
    unit: "Mpps",
    contenders,
    targets: Object.entries(load.targets).map(([to, atLeast]) => ({ of: "mysched", to, atLeast })),
    // With fewer, the intervals of these ratios are wider than ±5%.
    rounds: bench.quick ? bench.pairs : 3 * bench.pairs,
  });
}

/** A capture in which each of a port's stations sends to one on another port. */
function captureFor(port: number, ports: number, stations: number): Uint8Array {
  const words = (...values: number[]): Uint8Array =>
    new Uint8Array(Uint32Array.from(values).buffer);
  const parts = [words(0xa1b2c3d4, 2 | 4 << 16, 0, 0, 65535, 1)];
  for (let station = 0; station < stations; station++) {
    const [from, to] = [port, (port + 1) % ports].map((each) => 1 + each * stations + station);
    parts.push(words(0, 0, 64, 64), frame({ from, to, length: 64 }));
  }
  return Buffer.concat(parts);
}

/** Each port replays a capture without end, and discards what it gets. */
async function replay(bench: Bench, ports: number, addresses: number): Promise<number> {
  await using site = newSite(ports);
  const running = await SWITCHES.mysched(site);
  const devices = site.sockets.flatMap((path, port) => {
    Deno.writeFileSync(`${path}.pcap`, captureFor(port, ports, addresses / ports));
    return [
      `net_pcap${port},rx_pcap=${path}.pcap,infinite_rx=1`,
      `net_virtio_user${port},path=${path},queue_size=1024`,
    ];
  });
  const flags = ["--no-flush-rx", "--total-num-mbufs=32768"];
  await using client = await Testpmd.start({ devices, cpu: CLIENT_CPU, flags });
  await client.run("start");
  await until(async () => (await running.status()).addresses >= 0.99 * addresses, "the addresses");
  await sleep(2 * bench.warmUp * 1000);
  return await sentMpps(running, bench.seconds);
}

export default async function vhostUser(bench: Bench): Promise<void> {
  if (unmet({ commands: [TESTPMD] }).length > 0) return bench.skip("vhost-user", "dpdk-dev");
  const peers: SwitchName[] = ["wire", ...availablePeers(bench)];
  for (const load of bench.quick ? LOADS.slice(0, 2) : LOADS) {
    await compareUnder(bench, load, peers);
  }
  await bench.compare({
    title: "vhost-user with many ports and addresses, 64 bytes",
    unit: "Mpps",
    contenders: {
      "2 ports": () => replay(bench, 2, 2),
      "8 ports": () => replay(bench, 8, 8),
      "8 ports, 10000 addresses": () => replay(bench, 8, 10000),
    },
    targets: [
      { of: "8 ports", to: "2 ports" },
      { of: "8 ports, 10000 addresses", to: "2 ports", atLeast: 0.8 },
    ],
  });
}
