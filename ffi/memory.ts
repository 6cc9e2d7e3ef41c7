/** Memory outside the JavaScript heap, which threads share by address. */

import * as native from "./bindings.ts";
import { check } from "./errors.ts";

export const PAGE = 4096;

/** More bytes than any frame has. */
const WHOLE = 1 << 29;

/** Where a mapping lies. Plain data, so it can be sent to another thread. */
export interface Extent {
  readonly address: number;
  readonly size: number;
}

/** Maps zeroes, which take no memory until they are written. */
export function allocate(size: number): Extent {
  return { address: check(native.memory_map(-1, size, 0), `reserve ${size} bytes`), size };
}

/** Maps a file or device, shared and writable. */
export function mapFile(fd: number, size: number, offset = 0): Extent {
  return { address: check(native.memory_map(fd, size, offset), `map ${size} bytes`), size };
}

/** No thread may use a view of the extent afterwards. */
export function unmap({ address, size }: Extent): void {
  native.memory_unmap(address, size);
}

/**
 * Lets a mapped file shrink without killing the process: on the first access to a lost page the
 * whole extent turns to zeroes, and the 32-bit word at `flagAddress` to 1. Call the returned
 * function before unmapping either.
 */
export function guardAgainstShrinking(extent: Extent, flagAddress: number): () => void {
  const guard = check(native.guard_add(extent.address, extent.size, flagAddress), "guard memory");
  return () => native.guard_remove(guard);
}

/** Gives memory that the process has freed back to the kernel. */
export const trimMemory: () => void = native.memory_trim;

/** An extent as a buffer, without copying. */
export function bufferOf({ address, size }: Extent): ArrayBuffer {
  return Deno.UnsafePointerView.getArrayBuffer(Deno.UnsafePointer.create(BigInt(address))!, size);
}

export function addressOf(view: ArrayBufferView): number {
  return Number(Deno.UnsafePointer.value(Deno.UnsafePointer.of(view as BufferSource)));
}

/** Bytes that both JavaScript and native calls can reach. */
export class Memory implements Extent {
  readonly address: number;
  readonly size: number;
  readonly bytes: Uint8Array;
  readonly view: DataView;

  /** Looks at an extent or an array, or at `size` new bytes that live as long as this object. */
  constructor(from: Extent | Uint8Array | number) {
    const bytes = this.bytes = from instanceof Uint8Array
      ? from
      : new Uint8Array(typeof from === "number" ? new ArrayBuffer(from) : bufferOf(from));
    this.address = addressOf(bytes);
    this.size = bytes.length;
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  /** Like `bytes.copyWithin`, which in a shared buffer may go a byte at a time. */
  copyWithin(to: number, start: number, end: number): void {
    const length = end - start;
    if ((to | start | length) < 0 || Math.max(to, start) + length > this.size) {
      throw new RangeError(`Cannot copy bytes ${start} to ${end} to ${to} in ${this.size} bytes`);
    }
    native.memory_copy(this.address + start, this.address + to, length);
  }

  /** Copies `length` bytes from an address to `offset`. The caller checks both ranges. */
  copyFrom(address: number, offset: number, length: number): void {
    native.memory_copy(address, this.address + offset, length);
  }

  /** The one's complement sum (RFC 1071) of a range, not inverted. */
  checksum(offset: number, length: number): number {
    return native.memory_checksum(this.address + offset, length);
  }
}

/** Where each frame of a batch lies and how long it is, in arrays that native calls can read. */
export class FrameList {
  readonly addresses: Float64Array;
  readonly lengths: Int32Array;
  readonly #memory: Memory;

  constructor(capacity: number) {
    this.#memory = new Memory(capacity * (8 + 4));
    this.addresses = new Float64Array(this.#memory.bytes.buffer, 0, capacity);
    this.lengths = new Int32Array(this.#memory.bytes.buffer, 8 * capacity, capacity);
  }

  /**
   * Copies the first `count` frames, each with the `header` bytes before it, to the addresses that
   * `to` has from index `at` on. With `most`, copies only so many bytes of each frame.
   */
  copy(count: number, header: number, to: FrameList, at: number, most = WHOLE): void {
    const { address } = this.#memory;
    const lengths = address + this.lengths.byteOffset;
    native.memory_copy_frames(address, to.#memory.address + 8 * at, lengths, count, header, most);
  }

  /** Copies what the first `count` frames have beyond `head` bytes to the same places in `to`. */
  copyTails(count: number, head: number, to: FrameList, at: number): void {
    const { address } = this.#memory;
    const lengths = address + this.lengths.byteOffset;
    native.memory_copy_tails(address, to.#memory.address + 8 * at, lengths, count, head);
  }
}

const COPY_LIST_CAPACITY = 512;

/** Gathers a batch's copies, because one native call for all costs far less than one for each. */
export class CopyList {
  readonly #from = new FrameList(COPY_LIST_CAPACITY);
  readonly #to = new FrameList(COPY_LIST_CAPACITY);
  #count = 0;

  /** Copies between two addresses, at the latest in the next {@link run}. */
  add(from: number, to: number, length: number): void {
    const { addresses, lengths } = this.#from;
    const at = this.#count;
    addresses[at] = from;
    lengths[at] = Math.max(0, length); // Native code would read a negative length as gigabytes.
    this.#to.addresses[at] = to;
    if ((this.#count = at + 1) === COPY_LIST_CAPACITY) this.run();
  }

  run(): void {
    if (this.#count === 0) return;
    this.#from.copy(this.#count, 0, this.#to, 0);
    this.#count = 0;
  }
}

/** No load or store moves across this, in either direction. */
export const fence: () => void = native.memory_fence;

/** No later load or store moves ahead of an earlier load. Far cheaper than {@link fence}. */
export const loadFence: () => void = native.memory_load_fence;

/** `Atomics.store` for two 32-bit words at once, without a BigInt. `address` is a multiple of 8. */
export const storeWords: (address: number, low: number, high: number) => void =
  native.memory_store_words;
