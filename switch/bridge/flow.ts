/** The frames of one sender towards one link, on the sender's thread. */

import { Mailbox } from "../arbiter/mailbox.ts";
import { Drop, DROP_NAMES } from "../ports/drops.ts";
import { RECEIVE_BATCH } from "../ports/port.ts";
import type { Egress } from "./egress.ts";
import type { Drops, FlowReport } from "./plan.ts";
import { Meta, type Pool } from "./pool.ts";
import { RecentRecord } from "./recent.ts";

/** Buffers that no queue may take, so that the sender can always be read. */
const POOL_RESERVE = 2 * RECEIVE_BATCH;

export class Flow {
  mailbox: Mailbox;
  /** How many of its frames are in the outbox. */
  offered = 0;
  /** Whether it has dropped a frame for want of room since it last sent one. */
  overflowed = false;
  readonly drops: Drops = new Float64Array(DROP_NAMES.length);
  readonly #recent = new RecentRecord();
  #sentFrames = 0;
  #sentBytes = 0;
  #queuedBytes = 0;

  constructor(readonly from: number, readonly pool: Pool, readonly link: Egress) {
    this.mailbox = this.#openMailbox();
  }

  #openMailbox(): Mailbox {
    const { block, id, context } = this.link;
    return new Mailbox(block, this.from, id, context.board, context.changes);
  }

  /** How many more frames its queue takes. */
  get room(): number {
    return this.link.queue - this.mailbox.queued;
  }

  /** Whether one more frame may join; if not, the drop is counted. */
  admits(): boolean {
    const { queued } = this.mailbox;
    const isFull = queued >= this.link.queue || this.#queuedBytes >= this.link.queueBytes;
    // A queue never holds more than is left, so stalled receivers cannot drain the sender's pool.
    if (!isFull && queued < this.pool.small.free - POOL_RESERVE) return true;
    this.drops[isFull ? Drop.QueueFull : Drop.NoBuffer]++;
    this.overflowed = true;
    return false;
  }

  /** Queues a frame that {@link admits} allowed, to be charged `charge` bytes. */
  enqueue(frame: number, charge: number): void {
    const { words } = this.pool;
    words[(frame >> 2) + Meta.References]++;
    words[(frame >> 2) + Meta.Stamp] = this.link.context.tick;
    this.#queuedBytes += words[(frame >> 2) + Meta.Length];
    if (this.mailbox.queued === 0) this.link.activate(this);
    this.mailbox.submit(charge, frame);
  }

  /** Lets go of the oldest `count` frames, which the receiver has taken. */
  departed(count: number): void {
    const { mailbox, pool } = this;
    const { words } = pool;
    const { tick, period } = this.link.context;
    const recent = this.#recent;
    recent.enter(period);
    // Frames come in batches with one stamp, so delays are recorded a run at a time.
    let stamp = words[(mailbox.ticketAt(0) >> 2) + Meta.Stamp];
    let runStart = 0;
    let bytes = 0;
    for (let index = 0; index < count; index++) {
      const frame = mailbox.ticketAt(index);
      bytes += words[(frame >> 2) + Meta.Length];
      if (words[(frame >> 2) + Meta.Stamp] !== stamp) {
        recent.addDelays(tick - stamp | 0, index - runStart);
        stamp = words[(frame >> 2) + Meta.Stamp];
        runStart = index;
      }
      pool.release(frame);
    }
    recent.addDelays(tick - stamp | 0, count - runStart);
    recent.addBytes(bytes);
    mailbox.release(count);
    this.#queuedBytes -= bytes;
    this.#sentFrames += count;
    this.#sentBytes += bytes;
    this.overflowed = false;
  }

  /** Counts a frame that is about to depart as dropped, not sent. */
  rejected(length: number, reason: Drop): void {
    this.drops[reason]++;
    this.#sentFrames--;
    this.#sentBytes -= length;
  }

  /** Drops all that is queued. */
  dropAll(reason: Drop): void {
    const { mailbox } = this;
    if (mailbox.queued === 0) return;
    for (let index = 0; index < mailbox.queued; index++) this.pool.release(mailbox.ticketAt(index));
    this.drops[reason] += mailbox.queued;
    this.#queuedBytes = 0;
    this.overflowed = false;
    mailbox.withdraw();
  }

  /** Moves what is queued to the link's new block of mailboxes, which is no smaller. */
  move(): void {
    const old = this.mailbox;
    const queued = Array.from({ length: old.queued }, (_, index) => {
      return [old.lengthAt(index), old.ticketAt(index)];
    });
    old.withdraw();
    this.mailbox = this.#openMailbox();
    for (const [charge, frame] of queued) this.mailbox.submit(charge, frame);
  }

  report(): FlowReport {
    return {
      from: this.from,
      sent: { frames: this.#sentFrames, bytes: this.#sentBytes },
      queued: this.mailbox.queued,
      drops: this.drops,
      recent: this.#recent.summarize(this.link.context.period),
    };
  }
}
