/** A batch on its way to a driver. One serves all the links of a thread. */

import type { Drop } from "../ports/drops.ts";
import { type Outbox, SEND_BATCH } from "../ports/port.ts";
import type { Flow } from "./flow.ts";
import { Meta } from "./pool.ts";

const NOT_REJECTED = -1;

export class Batch implements Outbox {
  count = 0;
  readonly addresses = new Float64Array(SEND_BATCH);
  readonly lengths = new Int32Array(SEND_BATCH);
  readonly #reasons = new Int8Array(SEND_BATCH).fill(NOT_REJECTED);
  #hasRejects = false;

  clear(): void {
    this.count = 0;
    if (this.#hasRejects) this.#reasons.fill(NOT_REJECTED);
    this.#hasRejects = false;
  }

  /** Adds as many of a flow's granted frames as fit. */
  gather(flow: Flow): void {
    const { mailbox } = flow;
    const { words, memory: { address } } = flow.pool;
    const { addresses, lengths, count: start } = this;
    const count = flow.offered = Math.min(mailbox.granted, SEND_BATCH - start);
    for (let index = 0; index < count; index++) {
      const frame = mailbox.ticketAt(index);
      addresses[start + index] = address + frame;
      lengths[start + index] = words[(frame >> 2) + Meta.Length];
    }
    this.count = start + count;
  }

  reject(index: number, reason: Drop): void {
    this.#reasons[index] = reason;
    this.#hasRejects = true;
  }

  /** Tells a flow which of its `count` frames from `start` were rejected. */
  passOnRejects(flow: Flow, start: number, count: number): void {
    if (!this.#hasRejects) return;
    for (let index = start; index < start + count; index++) {
      const reason = this.#reasons[index];
      if (reason !== NOT_REJECTED) flow.rejected(this.lengths[index], reason);
    }
  }
}
