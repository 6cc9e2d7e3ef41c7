/**
 * The device's side of a split virtqueue (virtio 1.2, section 2.7).
 *
 * The two indices and the notification-suppression words are accessed with `Atomics`. That gives
 * three orderings on any CPU:
 *
 * - entries are read after the index that offers them;
 * - buffers are written before the index that returns them;
 * - each side publishes its index before it checks whether the other wants a notification.
 *
 * @module
 */

import { bufferOf } from "../../../ffi/memory.ts";
import { NET_HEADER } from "../../net/frame.ts";
import { SEND_BATCH } from "../contract.ts";
import type { Buffers } from "./buffers.ts";
import { type GuestLayout, Progress, type VirtqueueLayout } from "./layout.ts";
import { Virtqueue } from "./virtqueue.ts";

// The available and used rings start with two 16-bit words, and end with the event index.
const FLAGS = 0;
const INDEX = 1;
const ENTRIES = 2;

const NO_NOTIFICATION = 1;
const ALL_FLAGS = 0xffff;

export class SplitQueue extends Virtqueue {
  /** The first descriptors of the buffers that `findPlain` looked at, unchecked. */
  readonly #heads = new Int32Array(SEND_BATCH);
  readonly #available: Uint16Array;
  readonly #used: Uint16Array;
  /** The used ring's entries, two words each: the buffer's head, and the bytes written to it. */
  readonly #usedEntries: Int32Array;
  readonly #mask: number;
  /** The first descriptor of the buffer last appended. */
  #head = 0;

  constructor(layout: VirtqueueLayout, { eventIndex }: GuestLayout) {
    super(layout, eventIndex, [layout.used]);
    this.#available = new Uint16Array(bufferOf(layout.available));
    this.#used = new Uint16Array(bufferOf(layout.used));
    this.#usedEntries = new Int32Array(this.#used.buffer, 2 * ENTRIES, 2 * layout.size);
    this.#mask = layout.size - 1;
  }

  waiting(): number {
    return (Atomics.load(this.#available, INDEX) - this.next) & 0xffff;
  }

  findPlain(buffers: Buffers, most: number, shortest: number, longest: number): number {
    const { next: first } = this;
    const heads = this.#heads;
    const available = this.#available;
    const mask = this.#mask;
    for (let at = 0; at < most; at++) heads[at] = available[ENTRIES + ((first + at) & mask)];
    return buffers.findPlain(this.descriptors, heads, 0, most, ALL_FLAGS, shortest, longest);
  }

  markAllRead(count: number): void {
    const { next: first } = this;
    const heads = this.#heads;
    const entries = this.#usedEntries;
    const mask = this.#mask;
    for (let at = 0; at < count; at++) {
      const entry = 2 * ((first + at) & mask);
      entries[entry] = heads[at];
      entries[entry + 1] = 0;
    }
  }

  markAllWritten(count: number, lengths: Int32Array): void {
    const { next: first } = this;
    const heads = this.#heads;
    const entries = this.#usedEntries;
    const mask = this.#mask;
    const header = NET_HEADER;
    for (let at = 0; at < count; at++) {
      const entry = 2 * ((first + at) & mask);
      entries[entry] = heads[at];
      entries[entry + 1] = header + lengths[at];
    }
  }

  append(buffers: Buffers, at: number): number {
    this.#head = this.#available[ENTRIES + ((this.next + at) & this.#mask)];
    return buffers.appendSplit(this.descriptors, this.#head) ? 1 : 0;
  }

  markUsed(at: number, _entries: number, written: number): void {
    const entry = 2 * ((this.next + at) & this.#mask);
    this.#usedEntries[entry] = this.#head;
    this.#usedEntries[entry + 1] = written;
    // Nothing is published if the frame then has to wait for more buffers.
    this.logWrites();
  }

  publish(count: number): void {
    if (count === 0) return;
    const next = this.progress[Progress.Next] = (this.next + count) & 0xffff;
    Atomics.store(this.#used, INDEX, next);
    this.logWrites();
    const isWanted = this.eventIndex
      ? ((next - 1 - Atomics.load(this.#available, ENTRIES + this.size)) & 0xffff) < count
      : (Atomics.load(this.#available, FLAGS) & NO_NOTIFICATION) === 0;
    if (isWanted) this.interrupt();
  }

  askForKick(): void {
    this.#setKicks(0, this.next);
  }

  refuseKicks(): void {
    // An event index just behind ours is not reached again for 65535 buffers.
    this.#setKicks(this.eventIndex ? 0 : NO_NOTIFICATION, this.next - 1);
  }

  #setKicks(flags: number, atIndex: number): void {
    Atomics.store(this.#used, FLAGS, flags);
    if (this.eventIndex) Atomics.store(this.#used, ENTRIES + 4 * this.size, atIndex);
    this.logWrites();
  }
}
