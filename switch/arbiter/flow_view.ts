/** The arbiter's side of a mailbox. All of it can be made again from the mailbox. */

import type { Scheduler } from "../../plugins/contract.ts";
import { ATTEMPTS, type MailboxBlock } from "./mailbox.ts";
import type { FlowPlan } from "./plan.ts";

// An entry of the snapshot is what one decision grants: so many packets, of so many bytes in all.
const PACKETS_SHIFT = 24;
const BYTES_MASK = (1 << PACKETS_SHIFT) - 1;
const ONE_PACKET = 1 << PACKETS_SHIFT;
const MAX_AGGREGATED = 64;

export class FlowView {
  readonly index: number;
  readonly client: number;
  readonly bell: number;
  /** Positions in the mailbox: drained ≤ granted ≤ seen. */
  drained = 0;
  granted = 0;
  #seen = 0;
  #attempts = 0;
  /** The entries of the snapshot that the scheduler holds. */
  #head = 0;
  #tail = 0;
  /** The client has left grants undrained for too long, and has no turns until it comes back. */
  late = false;
  /** When the client last had nothing to drain, or drained something. */
  movedAt = 0;

  readonly #words: Int32Array;
  readonly #drainedWord: number;
  readonly #grantedWord: number;
  // Fields that start as integers are not checked at each use, which gains a sixth in decisions.
  readonly #mask: number = 0;
  readonly #maxLength: number = 0;
  readonly #firstSlot: number = 0;
  readonly #firstEntry: number = 0;

  constructor(index: number, plan: FlowPlan, block: MailboxBlock) {
    this.index = index;
    this.client = plan.client;
    this.bell = plan.bell;
    this.#maxLength = plan.maxLength | 0;
    this.#words = block.words;
    this.#mask = block.slots - 1;
    this.#drainedWord = block.drainedWord(plan.client);
    this.#grantedWord = block.grantedWord(plan.client);
    this.#firstSlot = block.firstSlot(plan.client);
    this.#firstEntry = block.firstOfSnapshot(plan.client);
    this.rewind();
  }

  /** Decisions that the scheduler owes this flow. */
  get backlog(): number {
    return this.#tail - this.#head | 0;
  }

  /** Packets granted and not yet drained; below 0 if the client has withdrawn its requests. */
  get outstanding(): number {
    return this.granted - this.drained | 0;
  }

  /** Forgets what the scheduler was told, so that the next `collect` tells it all again. */
  rewind(): void {
    this.drained = Atomics.load(this.#words, this.#drainedWord);
    this.granted = this.#words[this.#grantedWord];
    if (this.outstanding < 0) this.#words[this.#grantedWord] = this.granted = this.drained;
    this.#seen = this.granted;
    this.#head = this.#tail = 0;
  }

  /** Tells whether the client has drained anything since the last call, or has tried to. */
  followClient(): boolean {
    const attempts = this.#words[this.#drainedWord + ATTEMPTS];
    if (this.#words[this.#drainedWord] === this.drained && attempts === this.#attempts) {
      return false;
    }
    this.#attempts = attempts;
    this.drained = Atomics.load(this.#words, this.#drainedWord);
    return true;
  }

  /** Takes a snapshot of the new requests and enqueues them. Returns the number of decisions. */
  collect(scheduler: Scheduler, aggregate: number): number {
    const words = this.#words;
    const mask = this.#mask;
    const firstEntry = this.#firstEntry;
    const maxLength = this.#maxLength;
    const { index } = this;
    const start = this.#tail;
    if (aggregate === 0) this.#snapshot();
    else this.#snapshotAggregated(aggregate);
    const end = this.#tail;
    for (let at = start; at !== end; at = at + 1 | 0) {
      const bytes = words[firstEntry + (at & mask)] & BYTES_MASK;
      // A packet that was queued before the link's settings changed may be longer than they allow.
      scheduler.enqueue(index, Math.min(bytes, maxLength));
    }
    return end - start | 0;
  }

  #snapshot(): void {
    const words = this.#words;
    const mask = this.#mask;
    const firstSlot = this.#firstSlot;
    const firstEntry = this.#firstEntry;
    const lapEnd = this.drained + mask + 1 | 0;
    let seen = this.#seen;
    let tail = this.#tail;
    for (; seen !== lapEnd; seen = seen + 1 | 0, tail = tail + 1 | 0) {
      const length = words[firstSlot + (seen & mask)];
      if (length === 0) break;
      words[firstEntry + (tail & mask)] = length | ONE_PACKET;
    }
    this.#seen = seen;
    this.#tail = tail;
  }

  /** Joins neighbours in a new snapshot for as long as they fit `aggregate` bytes. */
  #snapshotAggregated(aggregate: number): void {
    const words = this.#words;
    const mask = this.#mask;
    const firstEntry = this.#firstEntry;
    const start = this.#tail;
    this.#snapshot();
    let tail = start;
    let joined = 0;
    for (let at = start; at !== this.#tail; at = at + 1 | 0) {
      const entry = words[firstEntry + (at & mask)];
      const fits = ((joined + entry) & BYTES_MASK) <= aggregate;
      if (joined !== 0 && fits && joined >> PACKETS_SHIFT < MAX_AGGREGATED) joined += entry;
      else {
        joined = entry;
        tail = tail + 1 | 0;
      }
      words[firstEntry + ((tail - 1) & mask)] = joined;
    }
    this.#tail = tail;
  }

  /** Grants the oldest entry of a flow that has a backlog, and returns its bytes. */
  grant(): number {
    const entry = this.#words[this.#firstEntry + (this.#head & this.#mask)];
    this.#head = this.#head + 1 | 0;
    this.granted = this.granted + (entry >> PACKETS_SHIFT) | 0;
    return entry & BYTES_MASK;
  }

  /** Shows the client its grants. Tells whether there were new ones. */
  publish(): boolean {
    if (this.#words[this.#grantedWord] === this.granted) return false;
    this.#words[this.#grantedWord] = this.granted;
    return true;
  }
}
