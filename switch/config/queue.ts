/** How a link's flows queue their frames: the keys that say so, and the defaults that follow. */

import { quote, suggest, UsageError } from "../common/errors.ts";
import { durationFrom, formatDuration, integerFrom, parseOnOff } from "../common/units.ts";
import { ETHERNET_HEADER, longestFrame } from "../net/frame.ts";
import type { QdiscName, QueueSettings } from "../ports/spec.ts";
import type { Given } from "./keys.ts";

const QDISCS: readonly QdiscName[] = ["fq_codel", "fifo"];

/** The length of a queue on a link with no rate, and the most that a rate makes `assuredFrames`. */
const PLAIN_FRAMES = 1024;
/** Where queues are sized in bytes, this many small frames still fit. */
const MOST_FRAMES = 4096;
/** A FIFO of this many seconds keeps TCP's link busy. */
const FIFO_TIME = 0.05;
/** An offloaded frame of 64 KiB, cut into segments of 536 bytes. */
const LEAST_FIFO_BYTES = 80_000;
/** CoDel keeps the delay short, so its queues can take long bursts. */
const FQ_CODEL_TIME = 0.2;
const LEAST_FQ_CODEL_BYTES = 256 * 1024;
/** Four BBR connections can queue this much as they start. A link takes up to two seconds of it. */
const START_BYTES = 1024 * 1024;
const LONGEST_START = 2;

function parseQdisc(text: string): QdiscName {
  const name = QDISCS.find((name) => name === text.toLowerCase().replace("-", "_"));
  if (name) return name;
  throw new UsageError(`${quote(text)} is not a queueing discipline: ${suggest(text, QDISCS)}`);
}

export const QUEUE_KEYS = {
  queue: integerFrom(1, 8192),
  qdisc: parseQdisc,
  target: durationFrom("100us", "1s"),
  interval: durationFrom("1ms", "10s"),
  ecn: parseOnOff,
};

/** `rate` is in bit/s, and `Infinity` for a link that has none. */
export function queueSettings(
  given: Given<typeof QUEUE_KEYS>,
  rate: number,
  mtu: number,
): QueueSettings {
  const { queue, target = 0.005, interval = 0.1, ecn = true } = given;
  if (target >= interval) {
    const [one, other] = [target, interval].map(formatDuration);
    throw new UsageError(
      `the target of ${one} must be below the interval of ${other}: lower target=, or raise interval=`,
    );
  }
  const qdisc = given.qdisc ?? (rate < Infinity && queue === undefined ? "fq_codel" : "fifo");
  const inFrames = queue ?? (rate === Infinity && qdisc === "fifo" ? PLAIN_FRAMES : undefined);
  const size = inFrames === undefined ? sizeInTime(qdisc, rate, mtu) : sizeInFrames(inFrames, mtu);
  return { qdisc, target, interval, ecn, ...size };
}

type Size = Pick<QueueSettings, "frames" | "bytes" | "fifoBytes" | "assuredFrames">;

function sizeInFrames(frames: number, mtu: number): Size {
  const bytes = frames * longestFrame(mtu);
  return { frames, bytes, fifoBytes: bytes, assuredFrames: frames };
}

function sizeInTime(qdisc: QdiscName, rate: number, mtu: number): Size {
  const fullFrames = Math.floor(rate / 8 * FIFO_TIME / (mtu + ETHERNET_HEADER));
  const assuredFrames = Math.min(PLAIN_FRAMES, Math.max(32, fullFrames));
  const fifoBytes = Math.max(LEAST_FIFO_BYTES, assuredFrames * longestFrame(mtu));
  const inTime = Math.min(Math.floor(rate / 8 * FQ_CODEL_TIME), MOST_FRAMES * longestFrame(mtu));
  const forStarts = Math.min(START_BYTES, Math.floor(rate / 8 * LONGEST_START));
  const bytes = qdisc === "fifo"
    ? fifoBytes
    : Math.max(LEAST_FQ_CODEL_BYTES, fifoBytes, inTime, forStarts);
  return { frames: MOST_FRAMES, bytes, fifoBytes, assuredFrames };
}

/**
 * How many requests each flow's mailbox must hold. With `fq_codel` the frames of a long backlog wait
 * outside it, and a short mailbox stays in the cache.
 */
export function requestsFor({ qdisc, frames }: QueueSettings): number {
  return qdisc === "fifo" ? frames : Math.min(frames, PLAIN_FRAMES);
}
