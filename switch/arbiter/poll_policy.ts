/** Decides whether a thread should keep polling for work, or sleep. */

import type { Clock } from "./link_clock.ts";

/** Nanoseconds. A sleep shorter than this would not end on time. */
export const SHORTEST_SLEEP = 20e3;
/** Nanoseconds to keep polling after the last work, during a burst. */
const LINGER = 50e3;
/** Work that follows the previous work within this many nanoseconds belongs to the same burst. */
const CLOSE = 100e3;
/**
 * Work that has lasted fewer nanoseconds than this is no burst. One wake-up for a timer or a lone
 * frame can take 100 µs when the caches are cold, and polling after each would double its cost.
 */
const SHORTEST_BURST = 300e3;

/** Keeps a thread polling during a burst of traffic, but lets it sleep after a lone frame. */
export class PollPolicy {
  readonly clock: Clock;
  #lastAt = -Infinity;
  /** When the current burst began. */
  #since = 0;

  constructor(clock: Clock) {
    this.clock = clock;
  }

  noteWork(): void {
    const { now } = this.clock;
    if (now - this.#lastAt > CLOSE) this.#since = now;
    this.#lastAt = now;
  }

  get expectsMore(): boolean {
    return this.#lastAt - this.#since > SHORTEST_BURST && this.clock.now - this.#lastAt < LINGER;
  }
}
