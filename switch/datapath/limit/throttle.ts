/**
 * Holds back one flow's requests to the arbiter until its sender's limits allow them. The arbiter
 * never sees what is held back, so the link's other flows get what a limited one leaves.
 *
 * A request is for bytes, and the frames that use them are picked later. So a request is paid for
 * at an estimated price, and the account is put right when frames leave or are dropped.
 *
 * @module
 */

import type { Claimant } from "../../arbiter/shares.ts";
import type { Gate, Qdisc } from "../qdisc/qdisc.ts";
import { type Bucket, Purse } from "./bucket.ts";
import { type LimitName, Unit } from "./plan.ts";

/** Keeps a rounding error from leaving a purse just short of a price. */
const ROUNDING = 1e-6;
/** A limit is still named as the cause for this many nanoseconds after it last held a frame back. */
const MEMORY = 0.5e9;

/** What a throttle needs of its sender's limiter. */
export interface ThrottleOwner {
  readonly clock: { readonly now: number };
  readonly buckets: readonly Bucket[];
  /** Has the throttle's flow take part in the next division of tokens. */
  list(throttle: Throttle): void;
  /** Brings the next division forward. */
  hurry(): void;
}

export class Throttle implements Gate {
  readonly qdisc: Qdisc;
  readonly purses: readonly Purse[];
  /** Whether its owner has it listed. */
  isListed = false;
  /** Whether it may wait a whole tick for its tokens. */
  isPatient = false;
  /** The least nanoseconds until it can afford its next request, and all that it wants. */
  nextIn = -0;
  allIn = -0;
  readonly #owner: ThrottleOwner;
  readonly #countsFrames: boolean;
  /** The bytes that its purses have prepaid. */
  #reserved = 0;
  /** The charges and the number of its recent arrivals. Older ones count less and less. */
  #recentBytes = -0;
  #recentFrames = -0;
  #heldBy: LimitName = "limit";
  #heldAt = -Infinity;

  constructor(owner: ThrottleOwner, qdisc: Qdisc) {
    this.#owner = owner;
    this.qdisc = qdisc;
    this.purses = owner.buckets.map((bucket) => new Purse(bucket));
    this.#countsFrames = owner.buckets.some(({ unit }) => unit === Unit.Frames);
  }

  /** The limit that has lately kept its frames waiting, if any has. */
  get heldBy(): LimitName | undefined {
    return this.#owner.clock.now - this.#heldAt < MEMORY ? this.#heldBy : undefined;
  }

  /** Whether it has far more requests open than its limits allow, as after they were lowered. */
  get isOverWindow(): boolean {
    return this.purses.some(({ prepaid, bucket }) => prepaid > 2 * bucket.window);
  }

  entitle(receiver: Claimant): void {
    for (const purse of this.purses) purse.bucket.entitle(purse, receiver);
  }

  /**
   * Call before `frames` join the queues. They count as `charge` on the link and as `bytes` under
   * the limit, a cost that they share with the other `copies` of a flood.
   */
  arrived(frames: number, charge: number, bytes: number, copies: number): void {
    const { purses } = this;
    const kept = this.#recentBytes > 0
      ? Math.min(1, this.qdisc.queues.bytes / this.#recentBytes)
      : 0;
    this.#recentBytes = this.#recentBytes * kept + charge;
    this.#recentFrames = this.#recentFrames * kept + frames;
    for (let at = 0; at < purses.length; at++) {
      const purse = purses[at];
      const cost = purse.bucket.unit === Unit.Bytes ? bytes : frames;
      purse.recentCost = purse.recentCost * kept + cost / copies;
    }
  }

  allow(most: number): number {
    const { purses } = this;
    const length = this.#lengthToRequest(most);
    const part = length / this.#recentBytes;
    for (let at = 0; at < purses.length; at++) {
      if (purses[at].credit + ROUNDING >= part * purses[at].recentCost) continue;
      this.#owner.list(this);
      return 0;
    }
    for (let at = 0; at < purses.length; at++) {
      purses[at].credit -= part * purses[at].recentCost;
      purses[at].prepaid += part * purses[at].recentCost;
    }
    this.#reserved += length;
    return length;
  }

  hurry(): void {
    this.#owner.hurry();
  }

  /** Under a limit in frames, one long request would let out many short frames at once. */
  #lengthToRequest(most: number): number {
    if (!this.#countsFrames) return most;
    return Math.min(most, Math.ceil(this.#recentBytes / this.#recentFrames - ROUNDING) | 0);
  }

  /**
   * Charges a frame that has left. Of a flood, the first copy to leave pays for all, but each flow
   * bears only its part. Follow with {@link settle}.
   */
  departed(bytes: number, copies: number, isFirst: boolean): void {
    const { purses } = this;
    for (let at = 0; at < purses.length; at++) {
      const purse = purses[at];
      const cost = purse.bucket.unit === Unit.Bytes ? bytes : 1;
      purse.credit -= cost / copies;
      purse.bucket.refund += cost / copies - (isFirst ? cost : 0);
    }
  }

  /** Gives back what was prepaid for bytes that are no longer reserved, and asks for more. */
  settle(): void {
    const { purses } = this;
    const reserved = this.qdisc.reservedBytes;
    if (reserved >= this.#reserved) return;
    for (let at = 0; at < purses.length; at++) {
      const purse = purses[at];
      const freed = purse.prepaid * (1 - reserved / this.#reserved);
      purse.prepaid -= freed;
      // More than a window can only have been paid under a higher limit.
      purse.credit = Math.min(purse.credit + freed, purse.bucket.window);
    }
    this.#reserved = reserved;
    this.#owner.list(this);
  }

  /** Tells the buckets what it wants: all that is not yet requested, as far as the windows go. */
  demand(): void {
    const { purses, qdisc } = this;
    const next = this.#lengthToRequest(qdisc.nextRequest);
    let bytes = Math.max(0, qdisc.unrequestedBytes);
    for (let at = 0; at < purses.length; at++) {
      const { bucket: { window }, prepaid, recentCost } = purses[at];
      const fitting = (window - prepaid) * this.#recentBytes / recentCost;
      bytes = Math.min(bytes, fitting > 0 ? Math.max(next, fitting) : 0);
    }
    for (let at = 0; at < purses.length; at++) {
      const purse = purses[at];
      purse.wanted = bytes > 0 ? bytes * purse.recentCost / this.#recentBytes : 0;
      if (bytes === 0 && qdisc.hasRequestedAll) {
        purse.bucket.refund += purse.credit;
        purse.credit = 0;
      }
      purse.bucket.add(purse);
    }
  }

  /** Makes the requests that its new credit pays for. Returns whether it still waits for tokens. */
  spend(): boolean {
    const { purses, qdisc } = this;
    let shortest: Purse | undefined;
    this.nextIn = this.allIn = 0;
    for (let at = 0; at < purses.length; at++) {
      const { wanted, credit, bucket } = purses[at];
      const wait = (wanted - credit - ROUNDING) / bucket.speed;
      if (wait > this.allIn) shortest = purses[at];
      this.allIn = Math.max(this.allIn, wait);
    }
    // With many requests still open, it is the link that keeps the frames waiting.
    if (shortest !== undefined && shortest.prepaid <= shortest.bucket.window / 2 + ROUNDING) {
      this.#heldBy = shortest.bucket.shortBy;
      this.#heldAt = this.#owner.clock.now;
    }
    qdisc.request();
    if (shortest === undefined) return false;
    const part = this.#lengthToRequest(qdisc.nextRequest) / this.#recentBytes;
    for (let at = 0; at < purses.length; at++) {
      const { recentCost, credit, bucket } = purses[at];
      this.nextIn = Math.max(this.nextIn, (part * recentCost - credit) / bucket.speed);
    }
    return true;
  }
}
