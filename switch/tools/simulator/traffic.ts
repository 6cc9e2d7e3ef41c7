/**
 * The traffic of a simulation: made up from a description, or taken from a capture.
 *
 * @module
 */

import type { Flow } from "../../../plugins/contract.ts";
import { Failure, quote, suggest, UsageError } from "../../common/errors.ts";
import { MAX_LENGTH } from "../../common/limits.ts";
import { entitlementsOf } from "../../config/tenants.ts";
import { NOT_IP } from "../../datapath/qdisc/classifier.ts";
import type { FlowOptions } from "../../plugin_host/timed.ts";
import type { Entitlements } from "../../ports/spec.ts";
import { Random } from "../random.ts";
import type { CapturedFrame } from "./capture/frames.ts";
import { LOAD_CONNECTION, startConnections } from "./connections.ts";
import { type FlowSpec, FULL_FRAME, type Pace, paceOf } from "./flow_spec.ts";
import type { Host } from "./packet.ts";

/** The longest simulation. A double holds nanoseconds exactly for only about a hundred days. */
export const MAX_DAYS = 30;

/** Flows that are alike, and are reported together. */
export interface Sender extends Omit<Flow, "capacity">, Entitlements {
  readonly name: string;
  /** The name of its tenant. */
  readonly tenant?: string;
  readonly count: number;
  readonly pace: Pace;
  /** How many frames may wait, if the user has said. */
  readonly queue?: number;
  readonly hasPing: boolean;
  readonly flowOptions?: FlowOptions;
}

/** One entry for each flow: every sender, repeated `count` times. */
export function flowsOf(senders: readonly Sender[]): Sender[] {
  return senders.flatMap((sender) => Array<Sender>(sender.count).fill(sender));
}

/** The packets of one flow that do not depend on what the link does, in order. */
export interface Source {
  /**
   * The next packet's arrival in nanoseconds; `Infinity` if none, `GREEDY` if whenever there is
   * room.
   */
  time: number;
  /** The next packet's connection, or `NOT_IP`. */
  readonly connection: number;
  readonly isEcnCapable: boolean;
  /** Returns the next packet's length, and moves on to the one after it. */
  take(): number;
}

export const GREEDY = -1;

export interface Traffic {
  readonly senders: readonly Sender[];
  /** Nanoseconds. Where it is `Infinity`, the run ends when every packet has left. */
  readonly duration: number;
  /** When the last packet comes, or else the duration. */
  readonly span: number;
  /** One for each flow of each sender. Every call gives the same packets again. */
  sources(): Source[];
  /** Starts a flow's TCP connections and its ping, in the same way at every call. */
  connect?(flow: number, host: Host): void;
}

function senderOf(spec: FlowSpec, longest: number, pace: Pace): Sender {
  const { name, count = 1, tenant, queue } = spec;
  const maxLength = Math.max(longest, FULL_FRAME);
  return {
    name,
    count,
    ...entitlementsOf(spec),
    tenant,
    maxLength,
    pace,
    queue,
    flowOptions: spec.flowOptions,
    hasPing: spec.ping !== undefined,
  };
}

/**
 * Generates a flow's packets. Each burst comes at a random moment within its interval, so the load
 * is exact but flows do not synchronize.
 */
function madeUpSource(spec: FlowSpec, random: Random): Source {
  const { size: [least, most] = [FULL_FRAME, FULL_FRAME], load, burst = 1 } = spec;
  if (load === undefined) {
    // Not IP, because a greedy source would replace whatever CoDel dropped.
    const time = paceOf(spec) === "greedy" ? GREEDY : Infinity;
    const take = () => random.between(least, most);
    return { time, connection: NOT_IP, isEcnCapable: false, take };
  }
  const interval = burst * (least + most) / 2 * 8e9 / load;
  const timeOf = (index: number) => Math.floor((index + random.fraction()) * interval);
  let taken = 0;
  return {
    time: timeOf(0),
    connection: LOAD_CONNECTION,
    isEcnCapable: false,
    take() {
      if (++taken % burst === 0) this.time = timeOf(taken / burst);
      return random.between(least, most);
    },
  };
}

export function madeUpTraffic(specs: readonly FlowSpec[], duration: number, seed: number): Traffic {
  const senders = specs.map((spec) => senderOf(spec, spec.size?.[1] ?? 0, paceOf(spec)));
  const flows = specs.flatMap((spec) => Array<FlowSpec>(spec.count ?? 1).fill(spec));
  const sources = () => flows.map((spec, i) => madeUpSource(spec, new Random(seed * 1000 + i)));
  // A negative seed, so that these numbers are not those of a source.
  const connect = (flow: number, host: Host) =>
    startConnections(flows[flow], host, new Random(-1 - seed * 1000 - flow));
  return { senders, duration, span: duration, sources, connect };
}

/** The frames of one source address. */
class Recording {
  readonly times: number[] = [];
  readonly lengths: number[] = [];
  readonly connections: number[] = [];
  readonly areEcnCapable: boolean[] = [];

  /** Replays the frames sorted by time, since a capture is not always in order. */
  play(start: number): Source {
    const { times, lengths, connections, areEcnCapable } = this;
    const order = Uint32Array.from(times.keys()).sort((a, b) => times[a] - times[b] || a - b);
    let next = 0;
    return {
      time: times[order[0]] - start,
      get connection() {
        return connections[order[next]];
      },
      get isEcnCapable() {
        return areEcnCapable[order[next]];
      },
      take() {
        const length = lengths[order[next++]];
        this.time = next < order.length ? times[order[next]] - start : Infinity;
        return length;
      },
    };
  }
}

/**
 * Traffic with one flow for each source address, up to `maxFlows`. `specs` configure some of them.
 */
export async function capturedTraffic(
  frames: AsyncIterable<CapturedFrame>,
  specs: readonly FlowSpec[],
  { duration, maxFlows }: { duration: number; maxFlows: number },
): Promise<Traffic> {
  const recordings = new Map<string, Recording>();
  let origin: bigint | undefined;
  let [first, last] = [0, 0];
  for await (const { time, source, length, ip } of frames) {
    if (length > MAX_LENGTH) {
      throw new Failure(`it has a frame of ${length} bytes; filter out those over ${MAX_LENGTH}`);
    }
    const recording = recordings.get(source) ?? new Recording();
    if (recordings.set(source, recording).size > maxFlows) {
      throw new Failure(`it has over ${maxFlows} source addresses; filter it down to fewer`);
    }
    const since = Number(time - (origin ??= time));
    recording.times.push(since);
    recording.lengths.push(length);
    recording.connections.push(ip?.connection ?? NOT_IP);
    recording.areEcnCapable.push(ip?.isEcnCapable ?? false);
    [first, last] = [Math.min(first, since), Math.max(last, since)];
  }
  if (recordings.size === 0) throw new Failure("it holds no frames; capture again");
  if (last - first > MAX_DAYS * 86400e9) {
    throw new Failure(`its timestamps span over ${MAX_DAYS} days; cut it with editcap`);
  }
  const stranger = specs.find(({ name }) => !recordings.has(name))?.name;
  if (stranger !== undefined) {
    const hint = suggest(stranger, [...recordings.keys()].slice(0, 8));
    throw new UsageError(`it has no frame from ${quote(stranger)}: ${hint}`);
  }
  const byAddress = [...recordings].sort(([a], [b]) => a < b ? -1 : 1);
  const senders = byAddress.map(([name, { lengths }]) => {
    const longest = lengths.reduce((most, length) => Math.max(most, length));
    return senderOf(specs.find((spec) => spec.name === name) ?? { name }, longest, "timed");
  });
  const sources = () => byAddress.map(([, recording]) => recording.play(first));
  return { senders, duration, span: Math.min(duration, last - first), sources };
}
