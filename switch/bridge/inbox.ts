/** A batch on its way from a driver into its port's pool. */

import type { Memory } from "../../ffi/memory.ts";
import { Drop } from "../ports/drops.ts";
import { ETHERNET_HEADER, LONGEST_OFFLOADED_FRAME, NET_HEADER } from "../ports/frame.ts";
import { type Inbox, RECEIVE_BATCH } from "../ports/port.ts";
import type { Pool } from "./pool.ts";

/** Each 2^11 bytes of a frame take the room of one more, so that a batch stays in the cache. */
const ROOM_SHIFT = 11;
/** One for the next spare, and one for a copy with another VLAN tag. */
const LARGE_KEPT = 2;

export class Arrivals implements Inbox {
  readonly memory: Memory;
  room = 0;
  count = 0;
  readonly frames = new Int32Array(RECEIVE_BATCH);
  #spare = 0;
  #longest = 0;

  /** `refuse` counts a frame that never enters the pool. */
  constructor(readonly pool: Pool, readonly refuse: (reason: Drop) => void) {
    this.memory = pool.memory;
    this.#spare = pool.large.take();
  }

  /** Only a frame with a virtio-net header can be longer than the MTU allows. */
  open(room: number, hasHeaders: boolean): void {
    this.#longest = hasHeaders ? LONGEST_OFFLOADED_FRAME : this.pool.smallLength;
    this.room = room;
    this.count = 0;
  }

  add(length: number): number {
    if (length < ETHERNET_HEADER || length > this.#longest) {
      this.drop(length < ETHERNET_HEADER ? Drop.Short : Drop.Oversize);
      return -1;
    }
    return this.#accept(this.pool.take(length), length);
  }

  spare(): number {
    return this.#spare;
  }

  addSpare(length: number): void {
    const { pool } = this;
    const spare = this.#spare;
    if (length > pool.smallLength && length <= this.#longest) {
      pool.setLength(spare, length);
      this.#spare = pool.large.take();
      this.#accept(spare, length);
      return;
    }
    const frame = this.add(length);
    if (frame < 0) return;
    this.memory.bytes.copyWithin(frame - NET_HEADER, spare - NET_HEADER, spare + length);
  }

  drop(reason: Drop): void {
    if (this.room > 0) this.room--;
    this.refuse(reason);
  }

  #accept(frame: number, length: number): number {
    this.frames[this.count++] = frame;
    if (length <= this.pool.smallLength && length >> ROOM_SHIFT === 0) this.room--;
    else if (this.pool.large.free <= LARGE_KEPT) this.room = 0;
    else this.room = Math.max(0, this.room - 1 - (length >> ROOM_SHIFT));
    return frame;
  }
}
