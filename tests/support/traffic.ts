/** Real traffic between namespaces, measured by the kernels at its ends. */

import { setTimeout as sleep } from "node:timers/promises";
import type { Namespace } from "./namespace.ts";

const QUIET = { stdout: "null", stderr: "null" } as const;
let nextPort = 5000;

/** Starts a server, and waits until it has bound its port. */
export async function serve(
  host: Namespace,
  port: number,
  command: string,
  protocol = "tcp",
): Promise<void> {
  host.spawn(command, QUIET);
  for (let tries = 0; await host.run(`ss -Hln --${protocol} sport = ${port}`) === ""; tries++) {
    if (tries === 1000) throw new Error(`'${command}' does not listen`);
    await sleep(10);
  }
}

/** Starts iperf3, which sends until the process is killed or its namespace ends. */
export async function startIperf(
  from: Namespace,
  to: Namespace,
  address: string,
  ...options: string[]
): Promise<Deno.ChildProcess> {
  const port = nextPort++;
  await serve(to, port, `iperf3 --server --one-off --port ${port}`);
  return from.spawn(
    [`iperf3 --client ${address} --port ${port} --time 0`, ...options].join(" "),
    QUIET,
  );
}

/** Totals by name. */
export type Counts = Record<string, number>;

/** The bytes that a host's open TCP connections have received in order, by the peer's address. */
export async function tcpBytes(host: Namespace): Promise<Counts> {
  const counts: Counts = {};
  const sockets = await host.run("ss -HOtin state established");
  const peersAndBytes = /^\d+ +\d+ +\S+ +\S*?([\d.]+)\]?:\d+ .*bytes_received:(\d+)/gm;
  for (const [, peer, bytes] of sockets.matchAll(peersAndBytes)) {
    counts[peer] = (counts[peer] ?? 0) + Number(bytes);
  }
  return counts;
}

/** What an interface has received, as `bytes` and `packets`. */
export async function received(host: Namespace, name: string): Promise<Counts> {
  return JSON.parse(await host.run(`ip -json -statistics link show ${name}`))[0].stats64.rx;
}

/** The IP stack's counters, such as `TcpInCsumErrors`. */
export async function stackCounts(host: Namespace): Promise<Counts> {
  return JSON.parse(await host.run("nstat --json --ignore --noupdate --zeros")).kernel;
}

/** How fast each count grows, per second, over the next `milliseconds`. */
export async function growth(read: () => Promise<Counts>, milliseconds: number): Promise<Counts> {
  const before = await read();
  const start = performance.now();
  await sleep(milliseconds);
  const after = await read();
  const seconds = (performance.now() - start) / 1000;
  return Object.fromEntries(
    Object.keys(after).map((key) => [key, (after[key] - (before[key] ?? 0)) / seconds]),
  );
}

/** The round trips of `count` pings in milliseconds, quickest first. A lost one takes for ever. */
export async function ping(from: Namespace, address: string, count = 1): Promise<number[]> {
  const { stdout } = await from.attempt(`ping -n -c ${count} -i 0.03 -W 1 ${address}`);
  const times = (stdout.match(/(?<=time=)[\d.]+/g) ?? []).map(Number).sort((a, b) => a - b);
  return [...times, ...Array(Math.max(0, count - times.length)).fill(Infinity)];
}
