/** The emulated link: when it is free to carry the next packet. */

/** Nanoseconds, read from a field because passing them between functions would allocate. */
export interface Clock {
  readonly now: number;
}

/** A busy link makes up for a late wake-up by at most so many nanoseconds of traffic. */
export const MAX_CATCH_UP = 10e6;

/** Nanoseconds. Packets that take longer than this cost little with a wake-up each. */
const LONGEST_WAITED_OUT = 1e6;

/** Keeps the bytes that a scan may grant within a small integer. */
const MAX_ALLOWANCE = 1 << 30;

/**
 * The paper's `link_idle`, kept as the bytes by which the link is ahead of time (below 0) or behind
 * it, since a time since boot is too coarse in a double to add 12 ns to. A packet may start when
 * the link is not ahead, so the burst after idling is one packet.
 */
export class LinkClock {
  readonly clock: Clock;
  /** Whether the link had work and could send when it was last looked at. Only then does it earn. */
  busy = false;
  /** When a packet may next start. */
  freeAt = 0;
  #bytesPerNanosecond = Infinity;
  #credit = 0;
  #lookedAt = 0;

  constructor(clock: Clock) {
    this.clock = clock;
  }

  /** Bits per second; `Infinity` for no limit. */
  setRate(rate: number): void {
    this.#bytesPerNanosecond = rate / 8e9;
  }

  /** Packets may start for as long as this many bytes, less theirs, is not below 0. */
  allowance(): number {
    const speed = this.#bytesPerNanosecond;
    if (speed === Infinity) return MAX_ALLOWANCE;
    const earned = (this.clock.now - this.#lookedAt) * speed;
    this.#lookedAt = this.clock.now;
    const most = this.busy ? MAX_CATCH_UP * speed : Math.max(0, this.#credit - earned);
    this.#credit = Math.min(this.#credit + earned, most);
    // The nudge keeps rounding from leaving the link a hair ahead at `freeAt`.
    return Math.min(MAX_ALLOWANCE, Math.floor(this.#credit + 1e-6)) | 0;
  }

  /** Puts {@link freeAt} off to when a packet that starts then would end, unless that takes long. */
  waitOut(bytes: number): void {
    const duration = Math.ceil(bytes / this.#bytesPerNanosecond);
    if (duration <= LONGEST_WAITED_OUT) this.freeAt += duration;
  }

  charge(bytes: number): void {
    const speed = this.#bytesPerNanosecond;
    if (speed === Infinity) return;
    this.#credit -= bytes;
    this.freeAt = this.#lookedAt + Math.ceil(-this.#credit / speed);
  }
}
