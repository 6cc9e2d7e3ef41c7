/** vhost-user to vhost-user on one CPU, with DPDK's testpmd as the client on another. */

import { frame } from "../tests/support/frames.ts";
import { unmet } from "../tests/support/requirements.ts";
import { TESTPMD, Testpmd, virtioPair } from "../tests/support/testpmd.ts";
import { sleep, until } from "../tests/support/wait.ts";
import { CLIENT_CPU, each, perSecond, sentMpps } from "./measure.ts";
import type { Bench } from "./report.ts";
import { availablePeers, newSite, SWITCHES, type SwitchName } from "./vhost_user_switches.ts";

/** Bursts of 32 frames that each port starts with, and that then go round and round. */
const BURSTS = 16;

/** The rate that the client could reach if it never had to wait, from the cycles that it spends. */
async function clientLimit(client: Testpmd): Promise<number> {
  const totals = await client.run("stop");
  const [, cycles, megahertz] = totals.match(/cycles\/packet=([\d.]+).* at (\d+) MHz/)!;
  return Number(megahertz) / Number(cycles);
}

async function loop(bench: Bench, name: SwitchName, size: number): Promise<Record<string, number>> {
  await using site = newSite(2);
  await SWITCHES[name](site);
  const { devices, flags = [] } = virtioPair(site.sockets);
  await using client = await Testpmd.start({
    devices,
    cpu: CLIENT_CPU,
    flags: [...flags, `--txpkts=${size}`, "--record-core-cycles"],
  });
  // A switch drops what comes before it has taken up both ports.
  await sleep(bench.warmUp * 1000);
  await client.run(`start tx_first ${BURSTS}`);
  await sleep(bench.warmUp * 1000);
  const rate = await perSecond(async () => (await client.counts()).received, bench.seconds);
  return { "": rate / 1e6, "client's limit": await clientLimit(client) };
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
  const names: SwitchName[] = ["mysched", "wire", ...availablePeers(bench)];
  for (const size of bench.quick ? [64] : [64, 1514]) {
    await bench.compare({
      title: `vhost-user to vhost-user on one CPU, ${size} bytes`,
      unit: "Mpps",
      contenders: each(names, (name) => loop(bench, name, size)),
      targets: [
        { of: "mysched", to: "wire", atLeast: 1 },
        { of: "mysched", to: "OVS-DPDK", atLeast: 2 },
      ],
    });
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
