/**
 * The device's side of a packed virtqueue (virtio 1.2, section 2.8).
 *
 * Used descriptors overwrite available ones, so nothing is written until a batch has been copied.
 * The guest reads them in order: it sees none of a batch before the one store to the first.
 *
 * The ring is also the only record of our position that outlives the process. For the sake of
 * `packed_recovery.ts`, {@link PackedQueue.publish} marks a batch's last descriptor even where the
 * guest will skip it, and keeps every `HasNext` flag and the lengths of what was only read.
 *
 * @module
 */

import { bufferOf, loadFence, storeWords } from "../../../ffi/memory.ts";
import { NET_HEADER } from "../../net/frame.ts";
import { SEND_BATCH } from "../contract.ts";
import { Access, type Buffers } from "./buffers.ts";
import { DESCRIPTOR_SIZE, indexAndWrapOf, Packed, positionOf, Word } from "./descriptor.ts";
import { type GuestLayout, Progress, type VirtqueueLayout } from "./layout.ts";
import { Virtqueue } from "./virtqueue.ts";

/** Each side says in one word when it wants a notification: a position, and above it one of these. */
enum Notify {
  Always = 0,
  Never = 1 << 16,
  AtPosition = 2 << 16,
  Mask = 3 << 16,
}

const OWNER = Packed.Available | Packed.Used;
const KEPT = Packed.Id | Packed.HasNext;
const PLAIN_MASK = Packed.HasNext | Packed.Writable | Packed.Indirect;

export class PackedQueue extends Virtqueue {
  readonly #address: number;
  readonly #guestEvent: Int32Array;
  readonly #ourEvent: Int32Array;
  readonly #isWritten: boolean;
  readonly #inOrder: boolean;
  /** The indices from 0 to `size - 1`, and then from 0 again for one more batch. */
  readonly #heads: Int32Array;
  /** The bytes written to each entry of the batch. */
  readonly #written: Int32Array;

  constructor(layout: VirtqueueLayout, { eventIndex, inOrder }: GuestLayout, access: Access) {
    super(layout, eventIndex, [layout.descriptors, layout.used]);
    this.#address = layout.descriptors.address;
    this.#guestEvent = new Int32Array(bufferOf(layout.available));
    this.#ourEvent = new Int32Array(bufferOf(layout.used));
    this.#isWritten = access === Access.Write;
    this.#inOrder = inOrder;
    this.#heads = new Int32Array(layout.size + SEND_BATCH).map((_, at) => at % layout.size);
    this.#written = new Int32Array(this.#isWritten ? layout.size : 0);
  }

  waiting(enough: number): number {
    const { descriptors, next, size } = this;
    const most = Math.min(enough, size);
    let offered = next < size ? Packed.Available : Packed.Used;
    let index = next < size ? next : next - size;
    let count = 0;
    for (; count < most && (descriptors[4 * index + Word.Tag] & OWNER) === offered; count++) {
      if (++index < size) continue;
      index = 0;
      offered ^= OWNER;
    }
    // The rest of a descriptor must be read after the flags that offer it.
    if (count > 0) loadFence();
    return count;
  }

  /** Bisects, since a guest offers descriptors in order. A well-stocked ring costs one read. */
  override estimate(enough: number): number {
    let low = 0;
    for (let high = Math.min(enough, this.size), count = high; low < high;) {
      if (this.#isOffered(count - 1, this.#tagAt(count - 1))) low = count;
      else high = count - 1;
      count = (low + high + 1) >> 1;
    }
    return low;
  }

  findPlain(buffers: Buffers, most: number, shortest: number, longest: number): number {
    const { descriptors } = this;
    const from = this.#indexAt(0);
    return buffers.findPlain(descriptors, this.#heads, from, most, PLAIN_MASK, shortest, longest);
  }

  markAllRead(): void {}

  markAllWritten(count: number, lengths: Int32Array): void {
    const written = this.#written;
    const header = NET_HEADER;
    for (let at = 0; at < count; at++) written[at] = header + lengths[at];
  }

  append(buffers: Buffers, at: number): number {
    const { descriptors, size } = this;
    for (let end = at; end < size;) {
      const index = this.#indexAt(end);
      const tag = descriptors[4 * index + Word.Tag];
      if (!this.#isOffered(end++, tag)) break;
      if (!buffers.appendPacked(descriptors, index, tag)) return 0;
      if ((tag & Packed.HasNext) === 0) return end - at;
    }
    buffers.fault = "a descriptor chain runs past the descriptors that were offered";
    return 0;
  }

  markUsed(at: number, entries: number, written: number): void {
    if (this.#isWritten) this.#written[at] = written;
    if (entries === 1) return;
    // A chain is offered with its ID in the last descriptor, and returned with it in the first.
    const { descriptors } = this;
    const first = 4 * this.#indexAt(at) + Word.Tag;
    descriptors[first] = descriptors[first] & ~Packed.Id | this.#idAt(at + entries - 1);
    this.logWrites();
  }

  publish(count: number): void {
    if (count === 0) return;
    const { next, progress, size } = this;
    if (this.#isWritten) this.#returnWritten(count);
    else this.#returnRead(count);
    progress[Progress.Next] = this.#positionAt(count);
    this.logWrites();

    const event = Atomics.load(this.#guestEvent, 0);
    const when = event & Notify.Mask;
    if (when === Notify.Never) return;
    const isAtPosition = when === Notify.AtPosition && this.eventIndex;
    if (isAtPosition && (positionOf(event, size) - next + 2 * size) % (2 * size) >= count) return;
    this.interrupt();
  }

  #returnWritten(count: number): void {
    const { descriptors, size } = this;
    const written = this.#written;
    const first = this.#indexAt(0);
    const firstFlags = this.#usedFlagsAt(0) | Packed.Writable;
    for (let at = 1, index = first, flags = firstFlags; at < count; at++) {
      if (++index === size) {
        index = 0;
        flags ^= OWNER;
      }
      // In this order, a kill cannot leave an available buffer with a shortened length.
      descriptors[4 * index + Word.Tag] = descriptors[4 * index + Word.Tag] & KEPT | flags;
      descriptors[4 * index + Word.Length] = written[at];
    }
    const tag = descriptors[4 * first + Word.Tag] & KEPT | firstFlags;
    storeWords(this.#address + DESCRIPTOR_SIZE * first + 4 * Word.Length, written[0], tag);
  }

  /** A guest that agreed to in-order use takes the last buffer's ID to stand for the whole batch. */
  #returnRead(count: number): void {
    const { descriptors, size } = this;
    const from = this.#inOrder ? Math.max(1, count - 1) : 1;
    let flags = this.#usedFlagsAt(from);
    for (let at = from, index = this.#indexAt(from); at < count; at++) {
      descriptors[4 * index + Word.Tag] = descriptors[4 * index + Word.Tag] & KEPT | flags;
      if (++index < size) continue;
      index = 0;
      flags ^= OWNER;
    }
    const first = 4 * this.#indexAt(0) + Word.Tag;
    const id = this.#idAt(this.#inOrder ? count - 1 : 0);
    const tag = descriptors[first] & Packed.HasNext | id | this.#usedFlagsAt(0);
    Atomics.store(descriptors, first, tag);
  }

  askForKick(): void {
    const atNext = Notify.AtPosition | indexAndWrapOf(this.next, this.size);
    Atomics.store(this.#ourEvent, 0, this.eventIndex ? atNext : Notify.Always);
    // `waiting` uses plain loads, which some CPUs would run ahead of that store.
    Atomics.load(this.#ourEvent, 0);
    this.logWrites();
  }

  refuseKicks(): void {
    Atomics.store(this.#ourEvent, 0, Notify.Never);
    this.logWrites();
  }

  #positionAt(at: number): number {
    const position = this.next + at;
    return position < 2 * this.size ? position : position - 2 * this.size;
  }

  #indexAt(at: number): number {
    const position = this.#positionAt(at);
    return position < this.size ? position : position - this.size;
  }

  #tagAt(at: number): number {
    return this.descriptors[4 * this.#indexAt(at) + Word.Tag];
  }

  #idAt(at: number): number {
    return this.#tagAt(at) & Packed.Id;
  }

  #isOffered(at: number, tag: number): boolean {
    return (tag & OWNER) === (this.#positionAt(at) < this.size ? Packed.Available : Packed.Used);
  }

  #usedFlagsAt(at: number): number {
    return this.#positionAt(at) < this.size ? OWNER : 0;
  }
}
