/**
 * The arbiter's private copy of a link's requests. An entry is what one scheduling decision grants:
 * a packet, or several if they are aggregated. It is stored at the mailbox position of its first
 * packet.
 *
 * @module
 */

import type { Scheduler } from "../../plugins/contract.ts";
import { ContractViolation } from "../plugin_host/contract_violation.ts";
import type { MailboxBlock } from "./mailbox_block.ts";

// An entry has its bytes in the low 24 bits, and its packet count minus one above them.
const MORE_SHIFT = 24;
const BYTES_MASK = (1 << MORE_SHIFT) - 1;
const MAX_AGGREGATED = 64;

// Each flow's cursor is these words of an Int32Array, which V8 reads without type checks.
const GRANTED = 0;
const SEEN = 1;
const FIRST_ENTRY = 2;
const MAX_LENGTH = 3;
const SERVED = 4;
const PREVIEWED = 5;
const CURSOR_SHIFT = 3;

export { ContractViolation };

/** One link's pending requests. A `flow` argument is the scheduler's index, not a client number. */
export class Snapshot {
  /** Packets that are enqueued in the scheduler and not yet granted. */
  backlog = 0;
  /** The bytes granted by the last call of {@link grant}. */
  grantedBytes = 0;
  readonly #block: MailboxBlock;
  readonly #cursors: Int32Array;

  constructor(block: MailboxBlock, flows: number) {
    this.#block = block;
    this.#cursors = new Int32Array(flows << CURSOR_SHIFT);
  }

  open(flow: number, client: number, maxLength: number): void {
    this.#cursors[(flow << CURSOR_SHIFT) + FIRST_ENTRY] = this.#block.firstOfSnapshot(client);
    this.#cursors[(flow << CURSOR_SHIFT) + MAX_LENGTH] = maxLength;
  }

  /** The position in the mailbox up to which the flow's packets are granted. */
  grantedTo(flow: number): number {
    return this.#cursors[(flow << CURSOR_SHIFT) + GRANTED];
  }

  /** The position in the mailbox up to which the scheduler knows the flow's packets. */
  seenTo(flow: number): number {
    return this.#cursors[(flow << CURSOR_SHIFT) + SEEN];
  }

  backlogOf(flow: number): number {
    return this.seenTo(flow) - this.grantedTo(flow) | 0;
  }

  /** The bytes granted to the flow since the last call. */
  takeServed(flow: number): number {
    const bytes = this.#cursors[(flow << CURSOR_SHIFT) + SERVED];
    this.#cursors[(flow << CURSOR_SHIFT) + SERVED] = 0;
    return bytes;
  }

  /** The bytes of the oldest entry of a flow that has a backlog. */
  peek(flow: number): number {
    const { words, slots } = this.#block;
    const firstEntry = this.#cursors[(flow << CURSOR_SHIFT) + FIRST_ENTRY];
    return words[firstEntry + (this.grantedTo(flow) & slots - 1)] & BYTES_MASK;
  }

  /**
   * The length that was enqueued for the flow's oldest entry that has not been previewed yet, or 0
   * if there is none. A scheduler that previews entries needs no copy of their lengths.
   */
  preview(flow: number): number {
    const { words, slots } = this.#block;
    const cursors = this.#cursors;
    const cursor = flow << CURSOR_SHIFT;
    const position = cursors[cursor + PREVIEWED];
    if (position === cursors[cursor + SEEN]) return 0;
    const entry = words[cursors[cursor + FIRST_ENTRY] + (position & slots - 1) | 0];
    cursors[cursor + PREVIEWED] = position + 1 + (entry >> MORE_SHIFT);
    return Math.min(entry & BYTES_MASK, cursors[cursor + MAX_LENGTH]);
  }

  /** Grants the oldest entry of a flow that has a backlog. Returns its number of packets. */
  takeOldest(flow: number): number {
    const { words, slots } = this.#block;
    const cursor = flow << CURSOR_SHIFT;
    const entry = words[this.#cursors[cursor + FIRST_ENTRY] + (this.grantedTo(flow) & slots - 1)];
    const count = 1 + (entry >> MORE_SHIFT);
    this.#cursors[cursor + GRANTED] += count;
    this.backlog -= count;
    return count;
  }

  /** Forgets the flow's entries, so that it is collected again from `position`. */
  rewind(flow: number, position: number): void {
    this.backlog -= this.backlogOf(flow);
    this.#cursors[(flow << CURSOR_SHIFT) + GRANTED] = position;
    this.#cursors[(flow << CURSOR_SHIFT) + SEEN] = position;
    this.#cursors[(flow << CURSOR_SHIFT) + PREVIEWED] = position;
  }

  /** Whether the flow has a request before position `end` that is not yet collected. */
  hasNew(flow: number, end: number): boolean {
    const { words, slots, slotToSnapshot } = this.#block;
    const seen = this.seenTo(flow);
    const firstSlot = this.#cursors[(flow << CURSOR_SHIFT) + FIRST_ENTRY] - slotToSnapshot | 0;
    return seen !== end && words[firstSlot + (seen & slots - 1) | 0] !== 0;
  }

  /**
   * Copies the flow's new requests, up to position `end`, and enqueues them in a scheduler that knows
   * the flow as `place`. Joins consecutive ones up to `aggregate` bytes. Returns how many entries.
   */
  collect(flow: number, end: number, aggregate: number, to: Scheduler, place: number): number {
    return aggregate === 0
      ? this.#collectEach(flow, end, to, place)
      : this.#collectJoined(flow, end, aggregate, to, place);
  }

  #collectEach(flow: number, end: number, scheduler: Scheduler, place: number): number {
    const { words, slots, slotToSnapshot } = this.#block;
    const cursor = flow << CURSOR_SHIFT;
    const firstEntry = this.#cursors[cursor + FIRST_ENTRY];
    const firstSlot = firstEntry - slotToSnapshot | 0;
    const maxLength = this.#cursors[cursor + MAX_LENGTH];
    const mask = slots - 1 | 0;
    let seen = this.#cursors[cursor + SEEN];
    for (; seen !== end; seen = seen + 1 | 0) {
      const length = words[firstSlot + (seen & mask) | 0];
      if (length === 0) break;
      words[firstEntry + (seen & mask) | 0] = length;
      // A packet that was queued before the link's settings changed may be longer than they allow.
      scheduler.enqueue(place, Math.min(length, maxLength));
    }
    return this.#noteSeen(cursor, seen);
  }

  #collectJoined(flow: number, end: number, most: number, to: Scheduler, place: number): number {
    const { words, slots, slotToSnapshot } = this.#block;
    const cursor = flow << CURSOR_SHIFT;
    const firstEntry = this.#cursors[cursor + FIRST_ENTRY];
    const firstSlot = firstEntry - slotToSnapshot;
    const mask = slots - 1;
    let seen = this.#cursors[cursor + SEEN];
    let entries = 0;
    for (; seen !== end; entries++) {
      let bytes = words[firstSlot + (seen & mask)];
      if (bytes === 0) break;
      let count = 1;
      for (const limit = Math.min(end - seen | 0, MAX_AGGREGATED); count < limit; count++) {
        const length = words[firstSlot + (seen + count & mask)];
        if (length === 0 || bytes + length > most) break;
        bytes += length;
      }
      words[firstEntry + (seen & mask)] = bytes | (count - 1) << MORE_SHIFT;
      seen = seen + count | 0;
      to.enqueue(place, Math.min(bytes, this.#cursors[cursor + MAX_LENGTH]));
    }
    this.#noteSeen(cursor, seen);
    return entries;
  }

  /** Returns how many packets are new. */
  #noteSeen(cursor: number, seen: number): number {
    const count = seen - this.#cursors[cursor + SEEN] | 0;
    this.backlog += count;
    this.#cursors[cursor + SEEN] = seen;
    return count;
  }

  /**
   * Grants packets in the scheduler's order, until it has granted `room` packets or more than
   * `allowance` bytes. Returns the number of packets.
   */
  grant(scheduler: Scheduler, room: number, allowance: number): number {
    const { words, slots } = this.#block;
    const cursors = this.#cursors;
    const mask = slots - 1 | 0;
    const most = Math.min(room, this.backlog) | 0;
    let packets = 0;
    let bytes = 0;
    // The same flow is often chosen several times in a row, so keep its cursor in locals.
    let flow = 0;
    let granted = cursors[GRANTED];
    let seen = cursors[SEEN];
    let firstEntry = cursors[FIRST_ENTRY];
    let bytesBefore = 0;
    while (packets < most && bytes <= allowance) {
      const chosen = scheduler.dequeue();
      if (chosen !== flow) {
        const cursor = chosen << CURSOR_SHIFT;
        if (cursor >> CURSOR_SHIFT !== chosen) throw this.#wrongAnswer(chosen, packets);
        cursors[(flow << CURSOR_SHIFT) + GRANTED] = granted;
        cursors[(flow << CURSOR_SHIFT) + SERVED] += bytes - bytesBefore;
        bytesBefore = bytes;
        flow = chosen;
        granted = cursors[cursor + GRANTED];
        seen = cursors[cursor + SEEN];
        firstEntry = cursors[cursor + FIRST_ENTRY];
      }
      // Also catches an index out of range, for which both are undefined.
      if (granted === seen) throw this.#wrongAnswer(flow, packets);
      const entry = words[firstEntry + (granted & mask) | 0];
      // A branch lets the CPU predict a count of 1, and go on before the entry has loaded.
      const count = entry > BYTES_MASK ? 1 + (entry >> MORE_SHIFT) : 1;
      granted = granted + count | 0;
      packets = packets + count | 0;
      bytes = bytes + (entry & BYTES_MASK) | 0;
    }
    cursors[(flow << CURSOR_SHIFT) + GRANTED] = granted;
    cursors[(flow << CURSOR_SHIFT) + SERVED] += bytes - bytesBefore;
    this.backlog -= packets;
    this.grantedBytes = bytes;
    return packets;
  }

  #wrongAnswer(answer: unknown, granted: number): Error {
    const isFlow = Number.isInteger(answer) && Number(answer) >= 0 &&
      Number(answer) < this.#cursors.length >> CURSOR_SHIFT;
    const problem = answer === -1
      ? `-1 while ${this.backlog - granted} packets were waiting`
      : isFlow
      ? `flow ${answer}, which is empty`
      : `${typeof answer === "string" ? `"${answer}"` : String(answer)}, which is not a flow`;
    return new ContractViolation(`dequeue returned ${problem}`);
  }
}
