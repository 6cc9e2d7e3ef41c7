/**
 * A sender's limits: a link on the way in, whose flows are the sender's receivers. It runs on the
 * sender's thread, ahead of the arbiter, so it works under every algorithm.
 *
 * @module
 */

import type { Clock } from "../../arbiter/link_clock.ts";
import type { QueueSettings } from "../../ports/spec.ts";
import { Bucket } from "./bucket.ts";
import { type LimitPlan, speedOf, Unit } from "./plan.ts";
import type { Throttle, ThrottleOwner } from "./throttle.ts";

/** The most nanoseconds for which tokens wait to be divided. Waking more often costs CPU. */
export const LIMIT_TICK = 2e6;
/** Keeps a thread from spinning for a few tokens. */
const SHORTEST_WAIT = 50e3;
/** A patient flow with no rival waits a tick, or until it has this many bytes or frames to send. */
const LONE_BYTES = 64 * 1024;
const LONE_FRAMES = 1024;

/** Whether a flow's queue is long enough for that wait, and its target well above it. */
export function isPatient({ qdisc, target, frames }: QueueSettings): boolean {
  return frames >= LONE_FRAMES && (qdisc === "fifo" || target * 1e9 >= 2 * LIMIT_TICK);
}

/** The limiters of a thread that have flows waiting for tokens. */
export class BusyLimiters {
  readonly limiters: Limiter[] = [];
  count = 0;
  /** When {@link release} must be called again. */
  wakeAt = Infinity;

  /** Lets flows request what their limits now allow. */
  release(): void {
    this.wakeAt = Infinity;
    for (let at = this.count - 1; at >= 0; at--) {
      const limiter = this.limiters[at];
      // Tokens that were handed out as they accrue would keep the thread from ever sleeping.
      if (limiter.clock.now >= limiter.wakeAt) limiter.release();
      this.wakeAt = Math.min(this.wakeAt, limiter.wakeAt);
      if (!limiter.isListed) this.limiters[at] = this.limiters[--this.count];
    }
  }
}

export class Limiter implements ThrottleOwner {
  readonly clock: Clock;
  /** One for each unit that is limited. When this is replaced, flows need new throttles. */
  buckets: readonly Bucket[] = [];
  isListed = false;
  wakeAt = Infinity;
  readonly #port: number = 0;
  readonly #busy: BusyLimiters;
  readonly #waiting: Throttle[] = [];
  #count = 0;
  /** The nanoseconds for which a flow may wait if it is the only one that does. */
  #lonePause = -0;
  /** The earliest time at which a division would pay for a request. */
  #soonestAt = Infinity;
  #isHurried = false;

  constructor(port: number, clock: Clock, busy: BusyLimiters) {
    this.#port = port;
    this.clock = clock;
    this.#busy = busy;
  }

  /** `fullFrame` is the cost in bytes of the sender's longest frame. Tokens and debts are kept. */
  configure(plan: LimitPlan, fullFrame: number): void {
    const before = this.buckets;
    const buckets = [Unit.Bytes, Unit.Frames]
      .filter((unit) => [plan, plan.tenant ?? plan].some((one) => speedOf(one, unit) < Infinity))
      .map((unit) =>
        before.find((bucket) => bucket.unit === unit) ?? new Bucket(unit, this.#port, this.clock)
      );
    if (buckets.length !== before.length || buckets[0] !== before[0]) {
      this.close();
      this.buckets = buckets;
    }
    for (const bucket of buckets) bucket.configure(plan, fullFrame);
    const pauses = buckets.map(({ unit, speed }) =>
      (unit === Unit.Bytes ? LONE_BYTES : LONE_FRAMES) / speed
    );
    // The other ports of a tenant with a limit are rivals too.
    this.#lonePause = plan.tenant === undefined ? Math.min(...pauses) : 0;
    this.#busy.wakeAt = this.wakeAt = this.clock.now;
  }

  /** Forgets its throttles, and withdraws from its tenant's buckets. */
  close(): void {
    for (const bucket of this.buckets) bucket.close();
    this.buckets = [];
    this.#count = 0;
  }

  list(throttle: Throttle): void {
    if (throttle.isListed) return;
    throttle.isListed = true;
    this.#waiting[this.#count++] = throttle;
    this.#busy.wakeAt = this.wakeAt = this.clock.now;
    if (this.isListed) return;
    this.isListed = true;
    this.#busy.limiters[this.#busy.count++] = this;
  }

  hurry(): void {
    if (this.#soonestAt >= this.wakeAt) return;
    this.#isHurried = true;
    this.wakeAt = this.#soonestAt;
    this.#busy.wakeAt = Math.min(this.#busy.wakeAt, this.wakeAt);
  }

  release(): void {
    const { buckets } = this;
    const waiting = this.#waiting;
    for (let at = 0; at < this.#count; at++) waiting[at].demand();
    let isComplete = true;
    for (let at = 0; at < buckets.length; at++) isComplete = buckets[at].pour() && isComplete;
    let nextIn = Infinity;
    let allIn = 0;
    for (let at = this.#count - 1; at >= 0; at--) {
      const throttle = waiting[at];
      if (throttle.spend()) {
        nextIn = Math.min(nextIn, throttle.nextIn);
        allIn += throttle.allIn;
      } else {
        throttle.isListed = false;
        waiting[at] = waiting[--this.#count];
      }
    }
    this.isListed = this.#count > 0 || !isComplete;
    // Wake before the queues could have run dry, or a short one would lose its part to its rivals.
    let pause = allIn / 2;
    if (this.#count === 1 && waiting[0].isPatient) pause = Math.max(pause, this.#lonePause);
    const wait = Math.max(nextIn, Math.min(LIMIT_TICK, pause), SHORTEST_WAIT);
    this.wakeAt = this.clock.now + (isComplete ? wait : 0);
    // No two divisions in a row are hurried, or a stream of light frames would keep the thread awake.
    this.#soonestAt = this.clock.now + (this.#isHurried ? wait : nextIn);
    this.#isHurried = false;
  }
}
