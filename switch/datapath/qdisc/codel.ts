/**
 * CoDel (RFC 8289): signals congestion, by a drop or a mark, when a queue's delay has stayed above
 * a target for a whole interval, and ever more often until the delay falls.
 *
 * As in CAKE, the rate of signals fades slowly while the delay is low, and is taken up again as soon
 * as it rises. The RFC waits a whole interval each time, in which TCP with a short round trip
 * refills the queue: four CUBIC connections at 20 Mbit/s then keep 14 ms of it, against 6 ms here.
 *
 * @module
 */

const MAX_COUNT = 1 << 24;

/** What the CoDels of one flow share. Times are in ticks. */
export class CodelSettings {
  target = 0;
  interval = 0;
}

/** The state of one queue. */
export class Codel {
  /** Whether its last signal was given as a mark. */
  wasMarked = false;
  #isAboveTarget = false;
  /** Whether frames that arrived before the delay rose are still leaving. */
  #isInBurst = false;
  /** Whether it has given a signal since the delay rose. */
  #hasSignalled = false;
  #aboveSince = 0;
  #departedAt = 0;
  #signalAt = 0;
  /** Signals come `interval / √count` apart. */
  #count = 1;

  reset(): void {
    this.#isAboveTarget = this.#hasSignalled = this.wasMarked = false;
    this.#count = 1;
  }

  /**
   * Whether to drop or mark a frame that leaves now, after `delay`. The last frame of a queue never
   * is, as TCP could notice its loss only by a timeout.
   */
  signals(now: number, delay: number, isLast: boolean, settings: CodelSettings): boolean {
    const { target, interval } = settings;
    // Signals can leave TCP so few frames that its queue runs dry. If refilled at once, it stands.
    const dryFor = now - delay - this.#departedAt | 0;
    // After minutes without a frame, the difference wraps.
    const wasIdle = dryFor > target || dryFor < -delay;
    this.#departedAt = now;
    if (delay < target || wasIdle || (isLast && !this.#hasSignalled)) {
      this.#isAboveTarget = this.#hasSignalled = false;
    }
    if (delay < target || isLast) return false;
    if (!this.#isAboveTarget) this.#rise(now, interval);
    const overdue = now - this.#signalAt | 0;
    if (overdue < 0) return false;
    // One burst is let through whole, however long it takes, as no signal could have shortened it.
    this.#isInBurst &&= delay >= (now - this.#aboveSince | 0);
    // Signals that could not be given in time are not made up.
    if (this.#isInBurst || overdue > interval) this.#signalAt = now;
    if (this.#isInBurst) return false;
    this.#hasSignalled = true;
    this.#count = Math.min(this.#count + 1, MAX_COUNT);
    this.#signalAt = this.#signalAt + this.#spacing(interval) | 0;
    return true;
  }

  #rise(now: number, interval: number): void {
    // The count falls as fast as it would have grown, which is √count by a half in each interval.
    const quiet = now - this.#signalAt | 0;
    const fall = quiet < -interval ? this.#count : Math.max(0, quiet) / interval / 2;
    const root = Math.max(1, Math.sqrt(this.#count) - fall);
    this.#count = Math.round(root * root) | 0;
    this.#isAboveTarget = this.#isInBurst = true;
    this.#aboveSince = now;
    this.#signalAt = now + this.#spacing(interval) | 0;
  }

  #spacing(interval: number): number {
    return interval / Math.sqrt(this.#count) | 0;
  }
}
