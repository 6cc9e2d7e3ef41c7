/** A ping beside bulk TCP connections, as the kernels at the ends of the path see them. */

import { until } from "../tests/support/wait.ts";
import { type Measured, median } from "./report.ts";

export const CONNECTIONS = 4;
const PING_INTERVAL = 0.03;
const RTT_SAMPLES = 5;

/** A network namespace, here or in a guest. */
export interface Host {
  run(command: string): Promise<string>;
}

export interface Load {
  /** Waits for so many seconds on the hosts' clock. */
  readonly wait: (seconds: number) => Promise<unknown>;
  readonly pinger: Host;
  readonly pinged: string;
  readonly sender: Host;
  /** Starts iperf3 on `sender`, with {@link CONNECTIONS} connections. */
  readonly start: () => Promise<unknown>;
  /** Seconds for TCP and CoDel to settle, and then seconds of pings. */
  readonly warmUp: number;
  readonly seconds: number;
}

/** Times are medians in milliseconds. */
export interface UnderLoad {
  readonly idlePing: number;
  readonly loadedPing: number;
  readonly pingGain: number;
  readonly pingsLost: number;
  /** The bulk connections' smoothed round trip, less the idle ping's. */
  readonly bulkQueue: number;
  /** In bit/s. */
  readonly goodput: number;
  /** The segments sent again since the connections began. */
  readonly retransmissions: number;
}

async function ping({ pinger, pinged }: Load, seconds: number) {
  const count = Math.ceil(seconds / PING_INTERVAL);
  const output = await pinger.run(`ping -n -c ${count} -i ${PING_INTERVAL} -W 1 ${pinged}`);
  const times = output.match(/(?<=time=)[\d.]+/g)!.map(Number);
  return { time: median(times), lost: count - times.length };
}

interface Connection {
  readonly rtt: number;
  readonly bytes: number;
  /** For how long it has had data to send. */
  readonly seconds: number;
  readonly retransmissions: number;
}

/** iperf3's control connection is told from the others by how little it sends. */
async function bulkConnections(sender: Host): Promise<Connection[]> {
  const sockets = await sender.run("ss -HOtin state established");
  const figures = / rtt:([\d.]+).* bytes_acked:(\d{4,}).* busy:(\d+)ms(?:.* retrans:\d+\/(\d+))?/g;
  return [...sockets.matchAll(figures)].map(([, rtt, bytes, busy, again = 0]) => {
    return { rtt: +rtt, bytes: +bytes, seconds: +busy / 1000, retransmissions: +again };
  });
}

export function untilSending(sender: Host, connections: number): Promise<unknown> {
  const areSending = async () => (await bulkConnections(sender)).length === connections;
  return until(areSending, `${connections} connections of iperf3 to send`, 60_000);
}

interface Progress {
  /** That have been acknowledged. */
  readonly bits: number;
  readonly seconds: number;
  readonly retransmissions: number;
}

async function progressOf(sender: Host): Promise<Progress> {
  const connections = await bulkConnections(sender);
  return {
    bits: 8 * connections.reduce((sum, { bytes }) => sum + bytes, 0),
    seconds: median(connections.map(({ seconds }) => seconds)),
    retransmissions: connections.reduce((sum, one) => sum + one.retransmissions, 0),
  };
}

/** Leaves the load running. */
export async function measureUnderLoad(load: Load): Promise<UnderLoad> {
  const { wait, sender, warmUp, seconds } = load;
  const idle = await ping(load, Math.min(1, seconds));
  await load.start();
  await untilSending(sender, CONNECTIONS);
  await wait(warmUp);
  const before = await progressOf(sender);
  const loaded = await ping(load, seconds);
  // After the pings, from which starting ss would take the CPU.
  const rtts = [];
  for (let sample = 0; sample < RTT_SAMPLES; sample++) {
    rtts.push(...(await bulkConnections(sender)).map(({ rtt }) => rtt));
    await wait(seconds / 4 / RTT_SAMPLES);
  }
  const after = await progressOf(sender);
  return {
    idlePing: idle.time,
    loadedPing: loaded.time,
    pingGain: loaded.time - idle.time,
    pingsLost: loaded.lost,
    bulkQueue: median(rtts) - idle.time,
    goodput: (after.bits - before.bits) / (after.seconds - before.seconds),
    retransmissions: after.retransmissions,
  };
}

/** Contenders that give one figure of runs already made, a run for each round. */
export function recorded<Run>(
  runs: ReadonlyMap<string, readonly Run[]>,
  figure: (run: Run, round: number) => Measured,
): Record<string, () => Measured> {
  return Object.fromEntries([...runs].map(([name, rounds]) => {
    let round = 0;
    return [name, () => figure(rounds[round], round++)];
  }));
}
