/**
 * Turns the guest's descriptors into addresses that are safe to copy from and to. Only this file
 * reads their addresses. It reads each word once, checks it, and keeps it in our own memory, where the
 * guest cannot change it.
 *
 * @module
 */

import { type CopyList, FrameList, Memory } from "../../../ffi/memory.ts";
import { SEND_BATCH } from "../contract.ts";
import { DESCRIPTOR_SIZE, Packed, Split, Word } from "./descriptor.ts";
import type { GuestLayout } from "./layout.ts";

/** What the guest lets us do with a buffer. */
export enum Access {
  Read,
  Write,
}

/** Twice what QEMU allows in a chain, and enough for 64 KiB in buffers of 64 bytes. */
export const MAX_PIECES = 2048;
/** The cap on a piece's length: far above any frame, and low enough for V8's small integers. */
export const HUGE = 2 ** 18;

// Each region is three consecutive numbers in a Float64Array.
const GUEST_START = 0;
const GUEST_END = 1;
const OUR_START = 2;
const REGION = 3;

/**
 * The fast path scales addresses by this, to make them fractions. For a sum of whole numbers, V8
 * converts each double to a 64-bit integer and back, which costs a third of that loop's time. Scaling
 * by a power of two rounds nothing, so the checks stay exact below 2^53, where all regions lie.
 */
const LOW_UNIT = 2 ** -32;

const OUTSIDE = "a descriptor points outside the shared memory, as it would to a DIMM or " +
  "another memory backend without share=on";
const BAD_INDIRECT = "an indirect descriptor is nested, chained or was not negotiated";
const TOO_LONG = `a descriptor chain loops, or a frame has more than ${MAX_PIECES} pieces`;

/** The guest's buffers for one frame, as a list of pieces. */
export class Buffers {
  readonly access: Access;
  readonly copies: CopyList;
  /** The rule that the guest broke, once a buffer has proved invalid. */
  fault = "";
  readonly plain = new FrameList(SEND_BATCH);
  /** The bytes in all pieces. */
  length = 0;
  /** How many descriptors of the ring's own table (not indirect ones) the pieces use. */
  ringDescriptors = 0;
  /** Counts descriptors visited, so that a caller can bound the work of one batch. */
  work = 0;
  /** The address in our memory at which {@link copy} continues. */
  ours = 0.5;

  readonly #regions: Float64Array;
  /** The region found by the last lookup. The next lookup nearly always needs the same one. */
  #region = 0;
  /** The flag that a descriptor has for our access, in the format of the guest's rings. */
  readonly #accessFlag: number;
  readonly #allowsIndirect: boolean;
  readonly #headerSize: number;
  readonly #table = new Memory(MAX_PIECES * DESCRIPTOR_SIZE);
  readonly #tableWords = new Int32Array(this.#table.bytes.buffer);
  readonly #addresses = new Float64Array(MAX_PIECES);
  readonly #lengths = new Int32Array(MAX_PIECES);
  #count = 0;
  #current = 0;
  /** The guest address and length of the descriptor being processed. */
  #guestAddress = 0.5;
  #guestLength = 0.5;

  constructor(layout: GuestLayout, access: Access, copies: CopyList) {
    this.access = access;
    this.copies = copies;
    const writable = layout.packed ? Packed.Writable : Split.Writable;
    this.#accessFlag = access === Access.Write ? writable : 0;
    this.#allowsIndirect = layout.indirect;
    this.#headerSize = layout.headerSize;
    this.#regions = Float64Array.from(
      layout.regions.flatMap(({ guestAddress, size, address }) => {
        return [guestAddress, guestAddress + size, address];
      }),
    );
  }

  /**
   * The fast path. A plain buffer has one descriptor, is in the region last used, and has
   * `shortest` to `longest` bytes after its header. Of `flags`, it has only the one for our access.
   *
   * Looks at `count` buffers, whose first descriptors are `heads[from]` onwards. Lists the leading
   * plain ones in {@link plain}, and returns how many there are. The next buffer may be valid or
   * not: appending it must decide.
   */
  findPlain(
    descriptors: Int32Array,
    heads: Int32Array,
    from: number,
    count: number,
    flags: number,
    shortest: number,
    longest: number,
  ): number {
    const { addresses, lengths } = this.plain;
    const access = this.#accessFlag;
    const header = this.#headerSize;
    const regions = this.#regions;
    const guestStart = regions[this.#region + GUEST_START] * LOW_UNIT;
    const guestEnd = regions[this.#region + GUEST_END] * LOW_UNIT;
    const shift = (regions[this.#region + OUR_START] + header) * LOW_UNIT - guestStart;
    const least = header + shortest;
    const most = header + longest;
    const words = descriptors.length;
    // Enums are objects, so their members are read once.
    const { Tag, Length, AddressLow, AddressHigh } = Word;
    let found = 0;
    for (; found < count; found++) {
      const at = heads[from + found | 0] << 2;
      if (at >= words || (descriptors[at + Tag | 0] & flags) !== access) break;
      const start = (descriptors[at + AddressHigh | 0] >>> 0) +
        (descriptors[at + AddressLow | 0] >>> 0) * LOW_UNIT;
      const length = descriptors[at + Length | 0];
      if (length < least || length > most) break;
      if (start < guestStart || start + length * LOW_UNIT > guestEnd) break;
      addresses[found] = (start + shift) * 2 ** 32;
      lengths[found] = length - header | 0;
    }
    return found;
  }

  clear(): void {
    this.#count = this.#current = 0;
    this.length = this.ringDescriptors = 0;
  }

  /** Adds the split ring's buffer that starts at `head`. False, with `fault` set, if it is invalid. */
  appendSplit(descriptors: Int32Array, head: number): boolean {
    let table = descriptors;
    let tableSize = descriptors.length >> 2;
    for (let index = head;;) {
      if (index >= tableSize) return this.#fail("a descriptor's index is out of range");
      const tag = table[4 * index + Word.Tag];
      this.#read(table, index);
      if (table === descriptors) this.ringDescriptors++;
      if (tag & Split.Indirect) {
        if (!this.#allowsIndirect || table !== descriptors || tag & Split.HasNext) {
          return this.#fail(BAD_INDIRECT);
        }
        tableSize = this.#fetchTable();
        if (tableSize === 0) return false;
        table = this.#tableWords;
        index = 0;
        continue;
      }
      if (!this.#addPieces(tag & Split.Writable)) return false;
      if ((tag & Split.HasNext) === 0) return true;
      index = tag >>> 16;
    }
  }

  /** Adds one descriptor of a packed ring, whose `tag` the caller has read. False if invalid. */
  appendPacked(descriptors: Int32Array, index: number, tag: number): boolean {
    this.#read(descriptors, index);
    this.ringDescriptors++;
    if ((tag & Packed.Indirect) === 0) return this.#addPieces(tag & Packed.Writable);
    if (!this.#allowsIndirect || tag & Packed.HasNext) return this.#fail(BAD_INDIRECT);
    const table = this.#tableWords;
    const tableSize = this.#fetchTable();
    for (let entry = 0; entry < tableSize; entry++) {
      const flags = table[4 * entry + Word.Tag];
      if (flags & Packed.Indirect) return this.#fail(BAD_INDIRECT);
      this.#read(table, entry);
      // DPDK marks the header of a frame that it sends as writable. Reading it does no harm.
      if (!this.#addPieces(flags & this.#accessFlag)) return false;
    }
    return tableSize > 0;
  }

  #read(table: Int32Array, index: number): void {
    this.#guestAddress = guestAddressIn(table, 4 * index);
    this.#guestLength = table[4 * index + Word.Length] >>> 0;
    this.work++;
  }

  #addPieces(accessFlag: number): boolean {
    if (accessFlag !== this.#accessFlag) {
      return this.#fail("a descriptor is read-only where it must be writable, or the reverse");
    }
    const first = this.#count;
    if (!this.#addRange()) return false;
    for (let piece = first; piece < this.#count; piece++) this.length += this.#lengths[piece];
    return true;
  }

  /** Skips the next `length` bytes of the pieces. */
  skip(length: number): void {
    this.#advance(length, false);
  }

  /**
   * Queues copies between the next `length` bytes of the pieces and {@link ours}, and advances
   * both.
   */
  copy(length: number): void {
    this.#advance(length, true);
  }

  #advance(length: number, isCopied: boolean): void {
    for (let left = length; left > 0 && this.#current < this.#count;) {
      const piece = this.#current;
      const theirs = this.#addresses[piece];
      const part = Math.min(left, this.#lengths[piece]);
      if (isCopied && part > 0) {
        const writes = this.access === Access.Write;
        this.copies.add(writes ? this.ours : theirs, writes ? theirs : this.ours, part);
        this.ours += part;
      }
      left -= part;
      this.#addresses[piece] = theirs + part;
      if ((this.#lengths[piece] -= part) === 0) this.#current++;
    }
  }

  /**
   * Adds the current descriptor: a piece for each region that it touches, or one if it is empty.
   */
  #addRange(): boolean {
    const regions = this.#regions;
    do {
      if (this.#count === MAX_PIECES) return this.#fail(TOO_LONG);
      let length = 0;
      if (this.#guestLength > 0) {
        if (!this.#findRegion()) return this.#fail(OUTSIDE);
        const offset = this.#guestAddress - regions[this.#region + GUEST_START];
        length = Math.min(
          this.#guestLength,
          regions[this.#region + GUEST_END] - this.#guestAddress,
        );
        this.#addresses[this.#count] = regions[this.#region + OUR_START] + offset;
      }
      this.#lengths[this.#count++] = Math.min(length, HUGE);
      this.#guestAddress += length;
      this.#guestLength -= length;
    } while (this.#guestLength > 0);
    return true;
  }

  #findRegion(): boolean {
    const regions = this.#regions;
    const address = this.#guestAddress;
    let low = 0;
    for (let high = regions.length / REGION - 1; low < high;) {
      const middle = (low + high + 1) >> 1;
      if (regions[REGION * middle + GUEST_START] <= address) low = middle;
      else high = middle - 1;
    }
    const region = this.#region = REGION * low;
    return address >= regions[region + GUEST_START] && address < regions[region + GUEST_END];
  }

  /**
   * Copies the current descriptor's indirect table. Returns its number of entries, or 0 if invalid.
   */
  #fetchTable(): number {
    const size = this.#guestLength / DESCRIPTOR_SIZE;
    if (!Number.isInteger(size) || size === 0 || size > MAX_PIECES) {
      this.#fail("an indirect table is empty, too long or ends in part of a descriptor");
      return 0;
    }
    const first = this.#count;
    if (!this.#addRange()) return 0;
    for (let piece = first, offset = 0; piece < this.#count; offset += this.#lengths[piece++]) {
      this.#table.copyFrom(this.#addresses[piece], offset, this.#lengths[piece]);
    }
    this.#count = first;
    this.work += size >> 3;
    return size | 0;
  }

  #fail(fault: string): false {
    this.fault = fault;
    return false;
  }
}

/** A descriptor's guest address. It is inexact from 2^53 up, but no region is that high. */
function guestAddressIn(table: Int32Array, at: number): number {
  return (table[at + Word.AddressHigh] >>> 0) * 2 ** 32 + (table[at + Word.AddressLow] >>> 0);
}
