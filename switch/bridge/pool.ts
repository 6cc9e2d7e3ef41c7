/**
 * Where one port's frames wait. Every sender has a pool of its own, which only its thread touches,
 * so none can use up another's. A frame is known by its offset in the pool:
 *
 * ```
 * length │ references │ stamp │ … │ virtio-net header ║ frame, from a cache line's start
 * ```
 *
 * @module
 */

import { allocate, Memory, unmap } from "../../ffi/memory.ts";
import { LONGEST_OFFLOADED_FRAME, longestFrame } from "../ports/frame.ts";

const HEADROOM = 64;

/** Words before a frame, counted from its first. */
export enum Meta {
  Length = -16,
  /** The queues that hold it. */
  References = -15,
  /** When it arrived, in ticks. */
  Stamp = -14,
}

const SMALL_BUFFERS = 32768;
const LARGE_BUFFERS = 512;

/** An odd number of cache lines, so that the frames' first lines spread over the cache's sets. */
function strideFor(length: number): number {
  return (Math.ceil((HEADROOM + length) / 64) | 1) * 64;
}

/** Buffers of one size. The one freed last is taken first, so little memory is ever touched. */
class Shelf {
  free = 0;
  readonly #freed: Int32Array;
  #freedCount = 0;
  #untouched = 0;

  constructor(start: number, readonly stride: number, count: number) {
    this.free = count;
    this.#freed = new Int32Array(count);
    this.#untouched = start + HEADROOM;
  }

  /** One must be free. */
  take(): number {
    this.free--;
    if (this.#freedCount > 0) return this.#freed[--this.#freedCount];
    this.#untouched += this.stride;
    return this.#untouched - this.stride;
  }

  giveBack(frame: number): void {
    this.free++;
    this.#freed[this.#freedCount++] = frame;
  }
}

export class Pool {
  readonly memory: Memory;
  readonly words: Int32Array;
  /** For frames up to {@link smallLength}, which is any frame within the MTU. */
  readonly small: Shelf;
  /** For frames that are still to be segmented. */
  readonly large: Shelf;
  readonly smallLength: number;
  readonly #largeStart: number;

  constructor(mtu: number) {
    this.smallLength = longestFrame(mtu);
    const smallStride = strideFor(this.smallLength);
    const largeStride = strideFor(LONGEST_OFFLOADED_FRAME + 8);
    this.#largeStart = smallStride * SMALL_BUFFERS;
    this.memory = new Memory(allocate(this.#largeStart + largeStride * LARGE_BUFFERS));
    this.words = new Int32Array(this.memory.bytes.buffer);
    this.small = new Shelf(0, smallStride, SMALL_BUFFERS);
    this.large = new Shelf(this.#largeStart, largeStride, LARGE_BUFFERS);
  }

  /** A buffer that no queue holds yet. One of that size must be free. */
  take(length: number): number {
    const frame = length <= this.smallLength ? this.small.take() : this.large.take();
    this.setLength(frame, length);
    return frame;
  }

  setLength(frame: number, length: number): void {
    this.words[(frame >> 2) + Meta.Length] = length;
  }

  lengthOf(frame: number): number {
    return this.words[(frame >> 2) + Meta.Length];
  }

  isLarge(frame: number): boolean {
    return frame >= this.#largeStart;
  }

  /** Ends a queue's hold on a frame. */
  release(frame: number): void {
    if (--this.words[(frame >> 2) + Meta.References] === 0) this.#free(frame);
  }

  /** Frees a frame unless a queue has taken it. */
  abandon(frame: number): void {
    if (this.words[(frame >> 2) + Meta.References] === 0) this.#free(frame);
  }

  #free(frame: number): void {
    if (frame < this.#largeStart) this.small.giveBack(frame);
    else this.large.giveBack(frame);
  }

  close(): void {
    unmap(this.memory);
  }
}
